# @package _global_
# The paper's Fig. 6.
# Against central processing, over the pilot length.
defaults:
  - override /scenario: paper

scenario: {devices: 1000, active: 100, antennas: 64}
detectors: [amp_central, cad_central, cad_paper, cad, unrolled_net]
sweep:
  key: scenario.pilot_length
  values: [15, 20, 25, 30, 35, 40, 50]
scenes: 100
quick_form: {scenes: 12, calibration_scenes: 2, sweep: {values: [15, 20, 25, 30, 40]}}
