# For each study: the claim, the detector whose error rate it says is lower, and the other. A swept value follows a label.
aer_vs_iteration:
  - [CAD beats per-cell ML, [cad_paper fixed], [ml_cell]]
  - [CAD beats per-cell AMP, [cad_paper fixed], [amp_cell]]
  - [The adaptive step converges faster, [cad_paper adaptive], [cad_paper fixed]]
  - [The same in the relative form, [cad adaptive], [cad fixed]]
aer_vs_gradient_probability:
  - [A small p̄ still beats the baselines, [cad_paper, 0.4], [ml_cell, 0.4]]
  - [So does a very small one, [cad_paper, 0.1], [ml_cell, 0.1]]
aer_vs_neighbors:
  - [Cooperation lowers the error, [cad_paper, 5], [cad_paper, 1]]
  - [More APs do no harm, [cad_paper, 20], [cad_paper, 5]]
  - [The same in the relative form, [cad, 20], [cad, 5]]
aer_vs_pilot_length:
  - [CAD needs shorter pilots, [cad_paper, 40], [ml_cell, 60]]
  - [The same against AMP, [cad_paper, 40], [amp_cell, 60]]
aer_vs_centralized:
  - [Central CAD is better, [cad_central, 30], [cad, 30]]
  - [CAD beats central AMP, [cad_paper, 20], [amp_central, 20]]
  - [The same with longer pilots, [cad_paper, 40], [amp_central, 40]]
  - [The same in the relative form, [cad, 30], [amp_central, 30]]
aer_vs_activity:
  - [CAD leads above an activity of 0.6, [cad_paper, 0.8], [ml_cell, 0.8]]
  - [The same against AMP, [cad_paper, 0.8], [amp_cell, 0.8]]
aer_vs_snr:
  - [CAD leads at 10 dB, [cad_paper, 10], [ml_cell, 10]]
  - [CAD leads at a low SNR, [cad_paper, -10], [ml_cell, -10]]
  - [CAD gains with the SNR, [cad_paper, 20], [cad_paper, 10]]
  - [The same in the relative form, [cad, 10], [cad, -10]]
unsourced_vs_antennas:
  - [CAD needs fewer antennas than ML, [cad_paper, 150], [ml_local, 150]]
  - [The same in the relative form, [cad, 75], [ml_local, 150]]
unsourced_vs_power:
  - [CAD is much better than ML, [cad_paper, -8], [ml_local, -8]]
  - [The same in the relative form, [cad, -8], [ml_local, -8]]
