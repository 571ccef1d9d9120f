# @package _global_
# APs that are down, drawn anew in each scene.

detectors: [cad, unrolled_net, cad_bayes, ml_local]
sweep:
  key: fronthaul.dead_aps
  values: [0, 1, 2, 4, 6, 8, 10]
scenes: 500
quick_form: {scenes: 64, sweep: {values: [0, 1, 2, 5, 10]}}
