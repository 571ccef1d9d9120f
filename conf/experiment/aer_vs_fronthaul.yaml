# @package _global_
# Bits per value. With fronthaul.keep, messages are sparsified too.

detectors: [cad, unrolled_net, cad_bayes]
sweep:
  key: fronthaul.bits
  values: [1, 2, 3, 4, 6, 8, 16]
scenes: 500
quick_form: {scenes: 96, sweep: {values: [2, 3, 4, 6, 16]}}
