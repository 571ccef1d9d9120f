defaults:
  - unrolled
  - _self_

name: unrolled_net
knows: null # nothing (the default), association or gains; a checkpoint brings its own
width: 32
