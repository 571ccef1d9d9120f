# @package _global_
# The learned detectors, each trained for the same time, beside the classical ones.
# The set-up is that of the transformer's paper. Add scenario=urban for a cell-free network.

defaults:
  - override /scenario: transformer_cell
train_minutes: 1
detectors:
  - {name: lista, trainer: {scenes_per_step: 16, gradient_clip: 1, validation_scenes: 256}}
  - {name: alista, trainer: {scenes_per_step: 16, gradient_clip: 1, validation_scenes: 256}}
  - {name: lamp, trainer: {scenes_per_step: 16, gradient_clip: 1, validation_scenes: 256}}
  - name: transformer # smaller than its paper's, which needs a GPU
    label: transformer
    layers: 2
    width: 64
    trainer: {scenes_per_step: 16, gradient_clip: 1, validation_scenes: 256, learning_rate: 0.003}
  - {name: transformer, label: transformer shipped, pretrained: true}
  - {name: gnn, trainer: {scenes_per_step: 16, gradient_clip: 1, validation_scenes: 256, learning_rate: 0.005}}
  - {name: unrolled_net, label: unrolled_net, pretrained: false, trainer: {scenes_per_step: 16, validation_scenes: 256}}
  - {name: unrolled_net, label: unrolled_net shipped, knows: gains}
  - cad
  - cad_bayes
  - ml_central
  - amp_cell
  - msbl
  - clmp
  - somp
scenes: 2000
figure: {y: p_miss_at_0.01}
quick_form: {train_minutes: 0.05, scenes: 100}
