# 3GPP TR 38.901, drawn by Sionna: pip install '.[umi]'
defaults:
  - urban
  - _self_

name: umi
spacing_m: 200.0
radius_m: 480.0
reference_m: 100.0
pilot_length: 24
pilots: unit_modulus
#: The carrier frequency.
carrier_hz: 3.5e+9
subcarrier_spacing_hz: 120.0e+3
max_delay_s: 2.1e-6 # what the receiver allows for; the model sets the delays
