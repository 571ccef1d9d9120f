defaults:
  - /shared/detector@_here_
  - _self_

name: amp_cell
iterations: 30
activity: null # K/N; null estimates it
damping: 0.25
