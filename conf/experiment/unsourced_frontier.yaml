# @package _global_
# The Eb/N0 that each scheme needs for P_e = 0.05, against the number of devices. `detector` serves the tree code.
defaults:
  - override /scenario: unsourced_coded
  - override /detector: ml_local

frontier:
  p_error: 0.05
detector:
  iterations: 10 # more gain nothing
receiver:
  rank_paths: true
  restrict: true
sweep:
  key: scenario.active
  values: [100, 200, 300, 500, 800]
quick_form:
  frontier: {messages: 300, step_db: 1.0}
  sweep: {values: [100, 300]}
