defaults:
  - /shared/effects@_here_
  - _self_

name: measured
#: A table, log or radio map of measured gains in dB, as `FILE` or `FILE:NAME`.
gains_db: null
#: Like `gains_db`, for gains in linear units.
gains: null
#: Like `gains_db`, for received powers. It needs `noise_power_dbm`.
received_dbm: null
#: Complex channels [aps, devices, antennas], in place of a table. With a first axis of snapshots, each scene draws one.
channels: null
#: The number or word with which the table says "not heard".
missing: null
#: Give this and `noise_power_dbm` if the table holds path gains. Otherwise it is read as SNRs.
transmit_power_dbm: null
#: The noise power that goes with the table.
noise_power_dbm: null
aps: null
aps_unit: null
adjacency: null
encoding: null
decimal: null
devices: null # every row; another count draws rows in each scene
active: null
activity: 0.2
pilot_length: 20
antennas: 8
pilots: gaussian
power_control: 0.0
snr_db: null # with channels, the mean over all links, by default 10; with a table, the target of power control
