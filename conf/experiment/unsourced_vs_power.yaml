# @package _global_
# The paper's Fig. 10.
# Unsourced access against Eb/N0. The quick form has 5 APs.
defaults:
  - override /scenario: unsourced_paper

detectors: [{name: ml_local, iterations: 10, label: ml_local}, cad_paper, cad, unrolled_net]
sweep:
  key: scenario.ebn0_db
  values: [-10, -8, -6, -4, -2, 0, 2]
scenes: 4
quick_form:
  scenes: 1
  scenario: {aps: 5}
  sweep: {values: [-8, -4, 0]}
  detectors: [{name: ml_local, iterations: 10, label: ml_local}, {name: cad_paper, iterations: 20}, cad, unrolled_net]
