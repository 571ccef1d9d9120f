defaults:
  - cad
  - _self_

name: cad_central
