# @package _global_
# The Bregman divergence of the mean iterate. The last iterate stands in for the fixed point.
defaults:
  - override /scenario: paper

detectors:
  - {name: cad_paper, label: cad_paper fixed}
  - {name: cad_paper, step: adaptive, label: cad_paper adaptive}
detector: {iterations: 4000}
bregman: true
threshold: auto
scenes: 4
quick_form: {scenes: 2, scenario: {aps: 5}}
