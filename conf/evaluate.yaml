defaults:
  - shared/run@_here_
  - shared/hydra@hydra
  - _self_
  - detector: cad
  - scenario: urban
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

precision: float32

threshold: null # a number or auto; null calibrates on separate scenes, and is auto for files
top_k: null # keep this many devices instead
false_alarm: null # or aim at this false-alarm rate, with no labels
check_fit: true # with data=FILE: warn if another model explains the signals better
channels: false # also estimate the detected devices' channels

learn_gains: false # true learns the gains from unlabelled slots; a gains.npz goes on from it
learning_slots: null # all of a file's, or 100 simulated ones

scenes: null # a fixed count; null stops on errors or max_scenes
errors: 2000
max_scenes: 500
calibration_scenes: null
batch_size: null # scenes drawn at a time
share_aps: false # under torchrun, each rank holds one region's APs of every scene

detectors: null # several at once, such as [cad,ml_local]
sweep:
  key: null # such as scenario.snr_db, or a list of two
  values: null # such as [0,5,10]
bregman: false # measure Theorem 1
quick: false # run the experiment's quick_form
quick_form: null

receiver: # unsourced access
  rank_paths: false
  restrict: false
  max_paths: 8192
  list_power: null # list the codewords above this share of the expected power
  modes: null # the coded scheme's: any of [cooperative,alone,central]; null is cooperative
  list_sizes: [8, 32, 128]
  max_rounds: 40

frontier: # search for the Eb/N0 that unsourced schemes need
  p_error: null # the target; null for no search
  messages: 4000 # at each of the two points around it
  step_db: 0.5
  schemes: [coded, tree]

figure:
  y: null # the metric to draw, such as aer_best_blind or p_miss_at_0.001
  x: null # a column in place of the swept key
  panels: false # a panel for each value of the second swept key
  width_in: null
  x_label: null
  y_label: null
  labels: null # your own text for labels and swept values, such as {cad: Proposed}

export: null # also write the scenes to this .npz or .mat file
plot: null # saved results to draw again, such as [DIR1,DIR2]

hydra:
  help:
    header: |
      Evaluate activity detectors on simulated scenes or on your own signals.

        cadtorch-evaluate detector=cad scenario=paper scenario.antennas=64
        cadtorch-evaluate detector=cad data=capture.mat
        cadtorch-evaluate experiment=aer_vs_snr quick=true
