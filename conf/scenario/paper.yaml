defaults:
  - urban
  - _self_

name: paper
devices: 1000
pilot_length: 50
antennas: 32
gain_law: equal
