# For training. Each pair is a range.
name: mixture
shares:
  urban: 0.3
  flat: 0.07
  power_control: 0.15
  equal: 0.13
  near_far: 0.11
  wide_range: 0.12
  few_antennas: 0.08
  uniform: 0.04
devices: [200, 1500]
pilot_length: [12, 64]
antennas: [4, 64]
activity: [0.04, 0.4]
snr_db: [-4.0, 20.0]
links: 8000
pilots: [gaussian, qpsk, unit_modulus]
