defaults:
  - cad
  - _self_

name: cad_paper
iterations: 100
step_size: 0.03 # η
step_damping: 90.0
momentum: 0.0
sparsity: 0.38
sparsity_scale: 0.039
similarity: 0.03
combiner_rate: 500.0
random_neighbor: true
