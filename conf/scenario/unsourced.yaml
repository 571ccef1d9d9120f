defaults:
  - unsourced_paper
  - _self_

name: unsourced
aps: 7
radius_m: 1000.0
active: 50
pilot_length: 40
antennas: 32
message_bits: 48
block_bits: 10
parity_bits: [0, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 8, 10, 10]
