static: false # devices keep their places and gains in all scenes
fading: rayleigh # or a file of channel vectors [vectors, antennas]
rician_k_db: null
angular_spread_deg: null # null leaves the antennas independent
max_delay: 0 # symbols
max_cfo: 0.0 # cycles over the pilot
subcarrier_spacing_hz: null # lays the pilot on adjacent subcarriers
max_delay_s: 0.0
paths: 3 # of each link, with max_delay_s
noise_error_db: 0.0 # the true noise power over the stated
tone_db: null # over the noise, at each AP
adc_bits: null
