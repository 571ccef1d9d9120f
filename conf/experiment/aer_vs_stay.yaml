# @package _global_
# What memory between slots gains. Devices are active a fifth of the time, so at stay = 0.2 the slots are independent.

scenario: {static: true, pilot_length: 12, stay: 0.8}
detectors:
  - {name: cad_bayes, stay: false, label: Each slot alone}
  - {name: cad_bayes, label: Filter}
  - {name: cad_bayes, memory: smoother, label: Smoother}
threshold: auto
sweep:
  key: scenario.stay
  values: [0.2, 0.5, 0.8, 0.9]
scenes: 96
quick_form: {scenes: 16, sweep: {values: [0.2, 0.8]}}
