# @package _global_
# The paper's Fig. 3.
# APs that skip gradients.
defaults:
  - override /scenario: paper

scenario: {devices: 1000, active: 200, pilot_length: 120, antennas: 32}
detectors: [ml_cell, amp_cell, cad_paper, cad, unrolled_net]
sweep:
  key: detector.gradient_probability
  values: [0.1, 0.2, 0.4, 0.6, 0.8, 1.0]
scenes: 64
quick_form: {scenes: 8, calibration_scenes: 2, sweep: {values: [0.1, 0.3, 0.6, 1.0]}}
