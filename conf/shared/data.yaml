## Your own signals | data.md
#: A file of received signals, which takes the place of simulated scenes.
data: null # type: str
#: The file's noise power in dBm, for a signal whose power is in watts: one value, or one for each AP.
noise_power_dbm: null # type: float | list[float]
#: The number from which the file counts devices and APs. By default it is 1 in a .mat file, and 0 in any other.
index_base: null # type: int
#: The name that your file gives to one of our variables, as in `variables.y=Rx`.
variables:
  y: null
  covariance: null
  pilots: null
  dft_rows: null
  dft_size: null
  dft_columns: null
  noise_power: null
  noise_power_dbm: null
  antennas: null
  ap_positions: null
  adjacency: null
  wrap_m: null
  gains: null
  gains_db: null
  channel_covariance: null
  serving_ap: null
  active: null
  device_names: null
  ap_names: null
  parity_bits: null
  parity_checks: null
  code_seed: null
  messages: null
  max_delay: null
  max_cfo: null
  max_doppler: null
  subcarrier_spacing_hz: null
  max_delay_s: null
  tones: null
  angular_spread_deg: null
  rolloff: null
  adc_bits: null
  conjugate: null
  data_symbols: null
  modulation: null
  stay: null
  memory: null
  prior: null
  symbols: null
#: The order of a variable's axes in your file, as in `axes.y=[pilot,antenna,ap,scene]`.
axes:
  y: null
  covariance: null
  pilots: null
  ap_positions: null
  gains: null
  gains_db: null
  channel_covariance: null
  serving_ap: null
  active: null
