# @package _global_
# The paper's Fig. 4.
# The number of cooperating APs. The paper leaves L and M open.
defaults:
  - override /scenario: paper

scenario: {devices: 1000, active: 200, pilot_length: 60, antennas: 32}
detectors: [ml_cell, amp_cell, cad_paper, cad, unrolled_net]
sweep:
  key: neighbors
  values: [1, 2, 3, 4, 5, 7, 10, 15, 20]
scenes: 100
quick_form: {scenes: 12, calibration_scenes: 2, sweep: {values: [1, 2, 3, 5, 10, 20]}}
