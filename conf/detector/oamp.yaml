defaults:
  - amp_cell
  - _self_

name: oamp
