# Each plot in docs/figures, with the arguments of Results.plot. `results` names its study, if that has another name.
roc: {results: demo, y: roc}
reliability: {results: demo, y: reliability}
tutorial: {y: p_miss_at_0.001}
robustness: {y: aer_best_blind}
stress: {y: aer_best_blind}
aer_vs_budget: {y: aer_best, x: fronthaul_bytes_per_scene}
aer_vs_link_loss: {y: aer_best}
aer_vs_dead_aps: {y: aer_best}
aer_vs_fronthaul: {y: aer_best}
aer_vs_learning_slots: {y: aer_best, x_label: Slots}
unsourced_frontier:
aer_vs_iteration: {y: aer_vs_iteration}
theorem_1:
aer_vs_gradient_probability: {y: aer_best}
aer_vs_neighbors: {y: aer_best}
aer_vs_pilot_length: {y: aer_best}
aer_vs_centralized: {y: aer_best}
aer_vs_activity: {y: aer_best}
aer_vs_snr: {y: aer_best}
unsourced_vs_antennas:
unsourced_vs_power:
ber_vs_pilot_length: {y: ber}
aer_vs_stay: {y: aer}
learned: {y: p_miss_at_0.01}
techtile: {y: aer_best}
