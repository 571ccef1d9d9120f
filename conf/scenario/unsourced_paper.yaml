defaults:
  - /shared/network@_here_
  - _self_

name: unsourced_paper
active: 300
pilot_length: 100
antennas: 300
#: In unsourced access, Eb/N0 at one antenna.
ebn0_db: 0.0
#: The length of a message.
message_bits: 96
#: The bits that the tree code sends in one sub-slot, J. Its codebook has 2^J columns.
block_bits: 12
#: How many of those bits are parity bits, in each sub-slot.
parity_bits: [0, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 9, 12, 12, 12]
#: The seed from which the parity checks are drawn.
code_seed: 0
pilots: unit_modulus # the codebook
fading: frame
#: The relative power of each sub-slot.
power_profile: null
gain_law: equal
