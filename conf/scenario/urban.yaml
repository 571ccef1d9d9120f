defaults:
  - /shared/network@_here_
  - /shared/effects@_here_
  - _self_

name: urban
devices: 500
active: 100
activity: null # a probability, in place of active
pilot_length: 16
antennas: 8
snr_db: 10.0
pilots: gaussian # qpsk, unit_modulus, dft, hadamard, zadoff_chu, gold, or a file
