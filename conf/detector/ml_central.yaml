defaults:
  - /shared/detector@_here_
  - _self_

name: ml_central
iterations: 30
momentum: 0.7
