defaults:
  - unrolled
  - _self_

name: unrolled_net
knows: null # nothing (the default), association or gains; a checkpoint brings its own
width: 32
rounds: null # exchanges of ml_diffusion's statistics in each layer: 0, or what the weights bring
