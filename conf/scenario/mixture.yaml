# For training. Each pair is a range.
name: mixture
shares:
  urban: 0.2
  flat: 0.06
  power_control: 0.17
  equal: 0.15
  near_far: 0.14
  wide_range: 0.14
  few_antennas: 0.1
  uniform: 0.04
devices: [200, 1500]
pilot_length: [12, 64]
antennas: [4, 64]
activity: [0.04, 0.4]
snr_db: [-4.0, 20.0]
links: 8000 # devices times APs
pilots: [gaussian, qpsk, unit_modulus]
