defaults:
  - urban
  - _self_

name: flat
devices: 400
active: 80
pilot_length: 30
gain_law: equal
