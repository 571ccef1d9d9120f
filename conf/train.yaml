defaults:
  - shared/run@_here_
  - shared/hydra@hydra
  - _self_
  - detector: unrolled_net
  - scenario: urban
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

## Training | training.md
trainer:
  #: How many steps the optimiser takes.
  max_steps: 1200
  #: How many scenes each process takes in one step.
  scenes_per_step: 1
  #: The peak of the learning rate.
  learning_rate: 0.01
  #: The largest norm that a gradient may have.
  gradient_clip: 0.3
  #: How many processes, or GPUs, train together. Leave it out under `torchrun` and `srun`.
  devices: 1
  #: How many steps pass between validations. Each validation also writes a checkpoint.
  validate_every: 200
  #: How many scenes validate. Unless you set this key, a data file gives at most a fifth of its scenes.
  validation_scenes: 64
  #: After the last step, calibrate the detector's probabilities on this many scenes.
  calibration_scenes: 0
  #: Train the pilots too, under the constraint `power`, which `true` means, or `unit_modulus`.
  learn_pilots: false # type: bool | str
  #: With `learn_pilots`, first spread the pilots apart, and then move them only gently. It is skipped above 4,096 devices.
  spread_pilots: true
  #: Sets the first weights and the training scenes, in place of `seed`, which still sets the validation scenes.
  seed: null

hydra:
  help:
    header: |
      Train an unrolled detector, or your own. It starts untrained, unless you give detector.checkpoint or
      detector.pretrained=true.

        cadtorch-train detector=unrolled_net scenario=mixture
        cadtorch-train detector=mine.Mine detector.width=16 data=labelled.npz
        tensorboard --logdir outputs
