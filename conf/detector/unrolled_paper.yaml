defaults:
  - cad_paper
  - _self_

name: unrolled_paper
iterations: null # layers: 10, or as many as the weights have
learn: [step_size, momentum, sparsity, similarity, combiner]
shared: false
checkpoint: null
activation_checkpointing: false
pretrained: false
