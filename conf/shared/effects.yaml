#: Devices keep their places and gains in all scenes.
static: false
#: Scenes are consecutive slots, and an active device is still active in the next slot with this probability.
stay: null
#: This many data symbols follow each pilot.
data_symbols: 0
#: The constellation of the data symbols: `qpsk`, `bpsk` or `16qam`.
modulation: qpsk
#: `rayleigh`, your function as `module.name`, or a file of channels: [vectors, antennas], or [aps, devices, antennas].
#: For the tree code, `frame` keeps a channel for the whole frame, and `sub_slot` draws a new one in each sub-slot.
fading: rayleigh
#: The power of the line of sight over that of the scattered waves. By default there is no line of sight.
rician_k_db: null
#: With `rician_k_db`, the line of sight is a spherical wave of this length, as in the near field. By default it is plane.
wavelength_m: null
#: The spread of the angles from which a device reaches an AP's half-wavelength array. By default the antennas are
#: independent.
angular_spread_deg: null
#: Each link is late by 0 to this many symbols.
max_delay: 0
#: Symbols are raised-cosine pulses with this roll-off, and a delay may be any real number up to `max_delay`.
rolloff: null
#: Each device's frequency is off by up to this many cycles over the pilot, in either direction.
max_cfo: 0.0
#: Channels fade through the pilot and the data, with this largest Doppler shift, in cycles over the pilot.
max_doppler: 0.0
#: Lay the pilot on adjacent subcarriers with this spacing.
subcarrier_spacing_hz: null
#: On such subcarriers, the longest delay of a path.
max_delay_s: 0.0
#: With `max_delay_s`, how many paths each link has.
paths: 3
#: How far the true noise power lies above the one that the receiver is told.
noise_error_db: 0.0
#: Make the noise impulsive: Student's t with this many degrees of freedom, which must be above 2.
noise_tail: null
#: Add an interfering tone at each AP, this far above the noise.
tone_db: null
#: Quantise the received samples to this many bits.
adc_bits: null
