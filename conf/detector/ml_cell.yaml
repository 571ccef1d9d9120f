defaults:
  - ml_local
  - _self_

name: ml_cell
iterations: 5
