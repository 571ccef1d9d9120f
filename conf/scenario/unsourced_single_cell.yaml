defaults:
  - unsourced_paper
  - /shared/published_lists@_global_
  - _self_

name: unsourced_single_cell
aps: 1
