# @package _global_
# Gains learned from unlabelled slots, and scored on other slots. unrolled_net uses only the association that they give.

detectors: [cad_bayes, unrolled_net]
scenario: {static: true}
sweep:
  key: slots
  values:
    - {label: "10", learn_gains: true, learning_slots: 10}
    - {label: "25", learn_gains: true, learning_slots: 25}
    - {label: "50", learn_gains: true, learning_slots: 50}
    - {label: "100", learn_gains: true, learning_slots: 100}
    - {label: True gains, learn_gains: false}
figure: {y: aer_best, x_label: Slots}
scenes: 128
calibration_scenes: 8
quick_form:
  scenes: 32
  sweep:
    values:
      - {label: "10", learn_gains: true, learning_slots: 10}
      - {label: "50", learn_gains: true, learning_slots: 50}
      - {label: True gains, learn_gains: false}
