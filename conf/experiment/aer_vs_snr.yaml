# @package _global_
# The paper's Fig. 8.
# The SNR.
defaults:
  - override /scenario: paper

detectors: [ml_cell, amp_cell, cad_paper, cad, unrolled_net]
sweep:
  key: scenario.snr_db
  values: [-20, -15, -10, -5, 0, 5, 10, 15, 20]
scenes: 100
quick_form: {scenes: 16, calibration_scenes: 2, sweep: {values: [-20, -10, 0, 10, 20]}}
