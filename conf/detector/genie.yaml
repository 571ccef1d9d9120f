defaults:
  - /shared/detector@_here_
  - _self_

name: genie
