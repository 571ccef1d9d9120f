# @package _global_
# What a budget costs, between whole messages and none; and how near ml_diffusion comes to the central unit.

detectors:
  - cad
  - {name: cad, label: cad 10 kB, fronthaul: {budget_kb: 10}}
  - {name: cad, label: cad 5 kB, fronthaul: {budget_kb: 5}}
  - {name: cad, label: cad 10 kB with 30 % lost, fronthaul: {budget_kb: 10, link_loss: 0.3}}
  - {name: cad, label: cad alone, neighbors: 1}
  - cad_bayes
  - {name: cad_bayes, label: cad_bayes 20 kB, fronthaul: {budget_kb: 20}}
  - {name: cad_bayes, label: cad_bayes 20 kB with 30 % lost, fronthaul: {budget_kb: 20, link_loss: 0.3}}
  - {name: cad_bayes, label: cad_bayes alone, neighbors: 1}
  - ml_central
  - {name: ml_central, label: ml_central 5 kB, fronthaul: {budget_kb: 5}}
  - ml_diffusion
  - cad_spatial
  - {name: cad_spatial, label: cad_spatial 20 kB, fronthaul: {budget_kb: 20}}
sweep:
  key: scenario
  values: [urban, near_far, flat]
figure: {y: aer_best}
threshold: auto
scenes: 128
quick_form: {scenes: 8}
