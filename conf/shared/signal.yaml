# What the receiver allows for; null follows the scenario or the file.
max_delay: null # symbols
max_cfo: null # cycles over the pilot
subcarrier_spacing_hz: null
max_delay_s: null
tones: null # narrowband interference
angular_spread_deg: null # correlation along a half-wavelength array; 0 is none

data: null # a file of your own signals
noise_power: null # in the units of |y|², or auto
noise_power_dbm: null
index_base: null # 1 in .mat, else 0
variables: # the file's own names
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
  subcarrier_spacing_hz: null
  max_delay_s: null
  tones: null
  angular_spread_deg: null
axes: # the file's own order, such as [pilot,antenna,ap,scene]
  y: null
  covariance: null
  pilots: null
  ap_positions: null
  gains: null
  gains_db: null
  serving_ap: null
  active: null
