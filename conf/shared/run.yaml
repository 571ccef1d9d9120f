# The keys of both commands. docs/reference.md says how a key is described and typed.
defaults:
  - signal@_here_
  - data@_here_
  - _self_

## The run
#: Sets the pilots, a random layout, the scenes, the fronthaul's faults and new weights.
seed: 0
#: Where to compute: `cpu`, `cuda` or `cuda:N`.
device: cpu
#: Compile the layers with `torch.compile`: `true`, `false`, or `auto`, which does so for a long run.
compile: auto # type: bool | str
#: The output folder. By default it is a new one under `outputs/`. Name the folder of a stopped run to go on with it.
out: null # type: str

## Cooperation between access points (APs) | deployment.md
#: How many APs cooperate, counting the AP itself. With 1, each AP works alone.
neighbors: 5
#: Cooperate with every AP within this many metres, in place of `neighbors`.
neighbor_radius_m: null # type: float
fronthaul:
  #: The probability that a message between two APs is lost.
  link_loss: 0.0
  #: How many iterations late each message arrives.
  delay: 0
  #: The APs that are down: a list of indices from 0, or a count that is drawn anew in each scene.
  dead_aps: 0
  #: The bits with which each value is sent. By default values keep their full precision.
  bits: null
  #: The share of a message's values that is sent.
  keep: 1.0
  #: The most kilobytes that one scene may send over all links. The detector chooses what to send, and when.
  budget_kb: null
