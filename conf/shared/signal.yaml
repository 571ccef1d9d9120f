## What the receiver assumes; by default, what the scenario or the data file says | real-signals.md
#: The largest delay that the receiver searches, in symbols.
max_delay: null # type: int
#: The largest frequency offset that the receiver searches, in cycles over the pilot.
max_cfo: null # type: float
#: Channels fade during the pilot by Jakes' model, with this largest Doppler shift, in cycles over the pilot.
max_doppler: null # type: float
#: The pilot lies on adjacent subcarriers with this spacing.
subcarrier_spacing_hz: null # type: float
#: The largest delay that the receiver searches on such subcarriers, in seconds.
max_delay_s: null # type: float
#: Whether the receiver allows for narrowband interference.
tones: null # type: bool
#: The spread of the angles from which a device reaches an AP's half-wavelength array. With 0, the antennas are taken
#: as independent.
angular_spread_deg: null # type: float
#: Pulses are raised cosines with this roll-off, and delays are any real number.
rolloff: null # type: float | bool
#: I and Q were quantised to this many bits.
adc_bits: null # type: int | bool
#: Whether y is stored as its complex conjugate.
conjugate: null # type: bool
#: This many data symbols follow the pilot, so y has that many more rows.
data_symbols: null # type: int
#: The constellation of the data symbols: `qpsk`, `bpsk` or `16qam`.
modulation: null # type: str
#: Each device's probability of being active: a list, or a file that holds one. `false` ignores the scenario's.
prior: null # type: float | list[float] | str | bool
#: The scenes are consecutive slots, and an active device stays so with this probability.
stay: null # type: float | bool
#: With `stay`, `filter` uses the earlier slots, and `smoother` uses all.
memory: null # type: str
#: With `auto`, the receiver estimates the noise power. For a data file you can also state it, in the units of the
#: signal's power: one value, or one for each AP.
noise_power: null # type: float | list[float] | auto
