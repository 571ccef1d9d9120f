defaults:
  - /shared/detector@_here_
  - _self_

name: cad
iterations: 20
step: fixed # or adaptive
step_size: 1.0 # μ
step_damping: 0.3 # ε
momentum: 0.6 # κ
sparsity: 1.25 # β
sparsity_scale: 0.039 # 1/θ
similarity: 0.2 # τ
combiner_rate: 1.0 # ρ
gradient_probability: 1.0
random_neighbor: false
init: power # or zero
seed: 0
