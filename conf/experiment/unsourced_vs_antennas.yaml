# @package _global_
# The paper's Fig. 9.
# Unsourced access against the antennas at each AP. The quick form has 5 APs.
defaults:
  - override /scenario: unsourced_paper

detectors: [{name: ml_local, iterations: 10, label: ml_local}, cad_paper, cad, unrolled_net]
sweep:
  key: scenario.antennas
  values: [50, 75, 100, 150, 200, 250, 300, 400]
scenes: 4
quick_form:
  scenes: 1
  scenario: {aps: 5}
  sweep: {values: [75, 150, 300]}
  detectors: [{name: ml_local, iterations: 10, label: ml_local}, {name: cad_paper, iterations: 20}, cad, unrolled_net]
