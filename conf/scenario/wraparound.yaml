defaults:
  - urban
  - _self_

name: wraparound
devices: 400
active: null
activity: 0.1
pilot_length: 40
antennas: 2
snr_db: 6.0
layout: random
wrap_m: 2000.0
path_loss_exponent: 3.67
shadowing_db: 4.0
min_distance_m: 1.0
