# @package _global_
# Neighbours against a central unit at equal bytes. The first two detectors know no gains, and the others do.

detectors: [cad, cad_central, cad_bayes, ml_diffusion, ml_central]
sweep:
  key: fronthaul.budget_kb
  values: [2.5, 5, 20, 100, 1000]
figure: {y: aer_best, x: fronthaul_bytes_per_scene}
scenes: 96
calibration_scenes: 8
quick_form: {scenes: 32, sweep: {values: [2.5, 20, 100]}}
