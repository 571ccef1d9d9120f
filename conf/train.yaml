defaults:
  - shared/run@_here_
  - shared/hydra@hydra
  - _self_
  - detector: unrolled_net
  - scenario: urban
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

trainer:
  max_steps: 1200
  scenes_per_step: 1 # on each rank
  learning_rate: 0.01
  gradient_clip: 0.3
  devices: 1 # more than one runs DDP; torchrun and srun bring their own count
  validate_every: 200 # steps
  validation_scenes: 64 # of data=FILE at most a fifth, unless you set it
  calibration_scenes: 0 # after the last step, calibrate unrolled_net's probabilities on this many

hydra:
  help:
    header: |
      Train an unrolled detector, or your own. It starts untrained, unless you give detector.checkpoint or
      detector.pretrained=true.

        cadtorch-train detector=unrolled_net scenario=mixture
        cadtorch-train detector=mine.Mine detector.width=16 data=labelled.npz
        tensorboard --logdir outputs
