# Keys of both commands. docs/reference.md explains every key.
defaults:
  - signal@_here_
  - _self_

neighbors: 5 # APs that cooperate, counting the AP itself
neighbor_radius_m: null # or every AP this near
fronthaul:
  link_loss: 0.0 # probability per message
  delay: 0 # iterations
  dead_aps: 0 # a count, drawn in each scene, or a list from 0
  bits: null # per value
  keep: 1.0 # share of values sent
  budget_kb: null # the most that a scene may send, over all links
seed: 0
device: cpu
out: null # a new folder under outputs/
