defaults:
  - amp_cell
  - _self_

name: amp_central
