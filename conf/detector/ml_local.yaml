defaults:
  - /shared/detector@_here_
  - _self_

name: ml_local
iterations: 20
solver: batched # or coordinate
seed: 0
