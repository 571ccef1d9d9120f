# @package _global_
# The bit error rate of the plain receiver after cad_bayes, and of the two joint receivers.

scenario: {data_symbols: 48}
detectors: [cad_bayes, cad_joint, joint]
threshold: auto
sweep:
  key: scenario.pilot_length
  values: [8, 12, 16, 20]
scenes: 32
figure: {y: ber}
quick_form: {scenes: 2, sweep: {values: [12, 16]}}
