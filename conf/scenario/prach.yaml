# A random-access occasion of NR or LTE. Each device is one preamble.
defaults:
  - urban
  - _self_

name: prach
aps: 1
devices: 64
active: 8
antennas: 2
gain_law: uniform
snr_db: 25.0 # on one subcarrier
spread_db: 30.0
pilot_length: 139 # or 839, with a spacing of 1250 or 5000
#: The logical index of the first Zadoff–Chu root of the preambles.
root_index: 0
#: The cyclic shift between two preambles of one root, in samples of the sequence.
cyclic_shift: 17
subcarrier_spacing_hz: 15.0e+3
max_delay_s: 6.715e-6 # 14 samples of the sequence
paths: 1
