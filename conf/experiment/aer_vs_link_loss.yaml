# @package _global_
# Lost messages.

detectors: [cad, unrolled_net, cad_bayes, {name: cad, neighbors: 1, label: cad alone}]
sweep:
  key: fronthaul.link_loss
  values: [0.0, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0]
scenes: 500
quick_form: {scenes: 96, sweep: {values: [0.0, 0.3, 0.6, 0.9, 1.0]}}
