# @package _global_
# The main detectors on the default scenario.

detectors: [cad, unrolled_net, ml_local, ml_cell, cad_bayes, genie]
scenes: 64
