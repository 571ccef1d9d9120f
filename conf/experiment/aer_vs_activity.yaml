# @package _global_
# The paper's Fig. 7.
# The probability that a device is active. The paper leaves M open.
defaults:
  - override /scenario: paper

scenario: {devices: 500, active: null, activity: 0.2, pilot_length: 100, antennas: 32}
detectors: [ml_cell, amp_cell, cad_paper, cad, unrolled_net]
sweep:
  key: scenario.activity
  values: [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8]
scenes: 100
quick_form: {scenes: 8, calibration_scenes: 2, sweep: {values: [0.2, 0.4, 0.6, 0.8]}}
