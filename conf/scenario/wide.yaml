# For training: the shipped weights' mixture. Each pair is a range.
name: wide
#: How often a training mixture draws each family of scenes. The sizes of a mixture are ranges.
shares:
  urban: 0.34
  flat: 0.05
  power_control: 0.19
  equal: 0.09
  near_far: 0.13
  wide_range: 0.09
  few_antennas: 0.06
  uniform: 0.05
devices: [150, 1500]
pilot_length: [10, 64]
antennas: [1, 64]
activity: [0.005, 0.6]
snr_db: [-15.0, 30.0]
#: Devices times APs in a training scene, which sets the cost of a step.
links: 6000
pilots: [gaussian, qpsk, unit_modulus]
#: The range from which the `wide` mixture draws the number of cooperating APs.
neighbors: [1, 20]
#: The share of its `urban` and `flat` steps in which nothing is changed.
plain: 0.6
#: The chance of each effect or fault in its other steps.
chances:
  graph: 0.5
  rician: 0.07
  correlation: 0.09
  noise_error: 0.1
  adc: 0.02
  delay: 0.04
  offset: 0.04
  multipath: 0.05
  tone: 0.02
  link_loss: 0.08
  late: 0.03
  dead_aps: 0.02
  compression: 0.06
  budget: 0.09
  skipping: 0.03 # gradients
