defaults:
  - urban
  - _self_

name: single_cell
aps: 1
devices: 1000
active: 50
pilot_length: 64
antennas: 20
snr_db: 0.0
gain_law: uniform
pilots: qpsk
