defaults:
  - shared/run@_here_
  - shared/hydra@hydra
  - _self_
  - detector: unrolled_net
  - scenario: urban
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

trainer:
  max_steps: 1200
  scenes_per_step: 1 # on each rank
  learning_rate: 0.01
  gradient_clip: 0.3
  devices: 1 # more than one runs DDP
  validate_every: 200 # steps
  validation_scenes: 64

hydra:
  help:
    header: |
      Train an unrolled detector. It starts untrained, unless you give detector.checkpoint or detector.pretrained=true.

        cadtorch-train detector=unrolled_net scenario=mixture
        tensorboard --logdir outputs
