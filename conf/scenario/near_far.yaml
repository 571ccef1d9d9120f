defaults:
  - urban
  - _self_

name: near_far
pilot_length: 20
antennas: 16
power_control: 0.0
