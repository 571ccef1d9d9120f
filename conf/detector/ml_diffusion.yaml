defaults:
  - /shared/detector@_here_
  - _self_

name: ml_diffusion
iterations: 30
momentum: 0.3
rounds: 3 # exchanges in each iteration
