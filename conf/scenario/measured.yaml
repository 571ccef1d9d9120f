defaults:
  - /shared/effects@_here_
  - _self_

name: measured
gains_db: null # a table with a row per position and a column per AP, a log, or a radio map; FILE or FILE:NAME
gains: null # the same in linear units
received_dbm: null # the same as received power, with noise_power_dbm alone
missing: null # the number or word for "not heard"
transmit_power_dbm: null # with noise_power_dbm, for path gains; without, the table holds SNRs
noise_power_dbm: null
aps: null # a table of positions, or the number of APs
aps_unit: null # m, km or latlon; null follows the table's header
adjacency: null # a file
encoding: null
decimal: null # point or comma
devices: null # every row; another count draws rows in each scene
active: null
activity: 0.2
pilot_length: 20
antennas: 8
pilots: gaussian
power_control: 0.0
snr_db: null # the target of power control
