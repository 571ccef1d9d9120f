# One cell under power control, as in the paper on the heterogeneous transformer.
defaults:
  - urban
  - _self_

name: transformer_cell
aps: 1
devices: 100
active: 10
pilot_length: 8
antennas: 32
snr_db: 16.5
gain_law: equal
