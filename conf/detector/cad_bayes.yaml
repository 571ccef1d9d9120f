defaults:
  - /shared/detector@_here_
  - _self_

name: cad_bayes
iterations: 20
activity: null # K/N; null estimates it
damping: 0.4
