# @package _global_
# The paper's Fig. 2.
# Convergence with fixed and adaptive steps. The paper leaves L open.
defaults:
  - override /scenario: paper

scenario: {devices: 1000, active: 300, pilot_length: 100, antennas: 32}
detectors:
  - ml_cell
  - amp_cell
  - {name: cad_paper, label: cad_paper fixed}
  - {name: cad_paper, step: adaptive, label: cad_paper adaptive}
  - {name: cad, momentum: 0.0, label: cad fixed}
  - {name: cad, momentum: 0.0, step: adaptive, label: cad adaptive}
  - cad
  - unrolled_net
scenes: 64
quick_form: {scenes: 12, calibration_scenes: 2}
