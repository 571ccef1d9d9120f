# @package _global_
# Every detector on the same scenes of each scenario.

detectors:
  - cad
  - cad_paper
  - {name: cad_paper, step: adaptive, label: cad_paper adaptive}
  - cad_central
  - unrolled
  - unrolled_net
  - ml_local
  - nnls
  - ml_cell
  - {name: unrolled_net, knows: association, label: unrolled_net association}
  - {name: unrolled_net, knows: gains, label: unrolled_net gains}
  - cad_bayes
  - ml_diffusion
  - ml_central
  - amp_cell
  - amp_fusion
  - amp_central
  - oamp
  - cad_spatial
  - genie
sweep:
  key: scenario
  values: [urban, paper, flat, near_far, wraparound, single_cell]
scenes: 64
calibration_scenes: 16
quick_form: {scenes: 8, calibration_scenes: 4}
