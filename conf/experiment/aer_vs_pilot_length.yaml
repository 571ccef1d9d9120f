# @package _global_
# The paper's Fig. 5.
# The pilot length. The paper leaves M open.
defaults:
  - override /scenario: paper

scenario: {devices: 500, active: 100, antennas: 32}
detectors: [ml_cell, amp_cell, cad_paper, cad, unrolled_net]
sweep:
  key: scenario.pilot_length
  values: [15, 20, 25, 30, 40, 50, 60, 80]
scenes: 200
quick_form: {scenes: 24, calibration_scenes: 4, sweep: {values: [15, 20, 30, 40, 60]}}
