defaults:
  - /shared/network@_here_
  - _self_

name: unsourced_paper
active: 300
pilot_length: 100
antennas: 300
ebn0_db: 0.0
message_bits: 96
block_bits: 12
parity_bits: [0, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 12, 12, 12]
code_seed: 0
pilots: unit_modulus # the codebook
fading: frame # or sub_slot
power_profile: null
gain_law: equal # or path_loss
