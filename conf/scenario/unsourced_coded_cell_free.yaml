defaults:
  - unsourced_coded
  - /shared/coded_references@_global_
  - _self_

name: unsourced_coded_cell_free
aps: 49
antennas: 2
gain_law: path_loss
power_control: 0.0
ebn0_db: -10.0 # at reference_m from an AP
