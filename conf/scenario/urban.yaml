defaults:
  - /shared/network@_here_
  - /shared/effects@_here_
  - _self_

name: urban
#: The number of devices, N. With a gain table, the default is one for each row.
devices: 500
#: The number of active devices, K, the same in every scene.
active: 100
#: The probability that a device is active, in place of `active`. A list or a file gives one for each device. With a
#: gain table, a single number is the exact share.
activity: null
#: The length of a pilot in symbols, L.
pilot_length: 16
#: The number of antennas at each AP, M.
antennas: 8
#: A device's SNR per symbol and antenna. Under power control it holds at the serving AP, and otherwise at `reference_m`
#: from an AP.
snr_db: 10.0
#: The kind of pilots: `gaussian`, `qpsk`, `unit_modulus`, `dft`, `hadamard`, `zadoff_chu`, `gold`, or a file.
pilots: gaussian
