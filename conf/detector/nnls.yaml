defaults:
  - /shared/detector@_here_
  - _self_

name: nnls
iterations: 200
