# A line for each config key. --help prints these, and `make figures` puts them in docs/reference.md, where links lead.
# NAME stands for any key in its group.

detector: A [detector](detectors.md) by name, or `module.Class` for [your own](own-detector.md)
scenario: A [scenario](scenarios.md) by name
experiment: A [preset](studies.md), or [your own YAML file](figures.md#sweeps)
neighbors: APs that cooperate, counting the AP itself; 1 is none
neighbor_radius_m: Cooperate with every AP within this many metres instead
fronthaul.link_loss: Probability that a message is lost
fronthaul.delay: Iterations by which messages are late
fronthaul.dead_aps: A count, drawn in each scene, or a list of APs from 0
fronthaul.bits: Bits per value; null is full precision
fronthaul.keep: Share of values sent
fronthaul.budget_kb: The most that a scene may send, over all links; the detector [chooses what and when](deployment.md#a-budget)
seed: For the pilots, a random layout, the scenes, the faults and new weights
device: "`cpu`, `cuda` or `cuda:N`"
out: The output folder; null is a new one under `outputs/`
max_delay: "[Allow for](real-signals.md) links up to this many symbols late; null follows the scenario or the file"
max_cfo: Allow for frequency offsets within ± this many cycles over the pilot; null likewise
subcarrier_spacing_hz: The pilot lies on adjacent subcarriers this far apart; null likewise
max_delay_s: On such subcarriers, allow for delays up to this; null likewise
tones: Allow for narrowband interference; null likewise
angular_spread_deg: Allow for this correlation along a half-wavelength array; 0 is none, and null likewise
data: A [file of signals](data.md), in place of simulated scenes
noise_power: The file's, in the units of its signal's power, as one value or a list per AP; or `auto` to estimate it
noise_power_dbm: The same in dBm, for a signal whose power is in watts
index_base: The first index in the file; null is 1 in .mat and otherwise 0
variables.NAME: The file's own name for [that variable](data.md)
axes.NAME: The file's own order of that variable's axes, such as `[pilot,antenna,ap,scene]`

precision: "`float32` or `float64`. Ill-conditioned APs use float64 either way"
threshold: A number or `auto`; null [calibrates](method.md#decisions) on separate scenes, and is `auto` for files
top_k: Keep this many devices instead
false_alarm: Or aim at [this false-alarm rate](real-signals.md#a-false-alarm-rate-with-no-labels), with no labels
check_fit: With `data`, [check](real-signals.md#the-check-of-fit) on a few scenes whether another model explains the file better
channels: Also [estimate the detected devices' channels](deployment.md#channel-estimates)
learn_gains: "`true` [learns the gains](deployment.md#gains-from-unlabelled-slots) from unlabelled slots; a `gains.npz` goes on from it"
learning_slots: How many to learn from; null is all of a file's, or 100 separate simulated ones
scenes: A fixed count of scenes, or of frames; null stops on `errors` or `max_scenes`
errors: Stop when every detector has made this many errors
max_scenes: Or at this many scenes. Unsourced runs stop at 10 frames unless you set it
calibration_scenes: Separate scenes for the threshold; null is half of the run, from 4 up to two batches
batch_size: Scenes drawn or read at a time; null follows their size
share_aps: Under `torchrun`, [each rank holds one region's APs](large-networks.md) of every scene, in place of whole scenes
detectors: "Several detectors, as names or as `{name: ..., label: ..., KEY: VALUE}`"
sweep.key: The key [to vary](figures.md#sweeps), or `scenario`, or a list of two
sweep.values: Its values, or a list of values for each of the two
bregman: Measure the divergence of Theorem 1
quick: Run the experiment's shorter form
quick_form: The settings of that form
receiver.rank_paths: The tree code's [receiver](unsourced.md#the-tree-receiver) takes longer lists, and ranks the paths
receiver.restrict: It decodes sub-slots in turn, among the codewords that a path could take
receiver.max_paths: Its cap on paths at each AP
receiver.list_power: It lists the codewords above this share of the expected power
receiver.modes: "[The coded receiver's](unsourced.md#the-coded-receiver): any of `cooperative`, `alone` and `central`; null is the first"
receiver.list_sizes: Its list decoder's sizes, tried in turn
receiver.max_rounds: Its cap on rounds of decoding
frontier.p_error: "[Search](unsourced.md#the-frontier) for the Eb/N0 that this error rate needs; null for no search"
frontier.messages: At each of the two points around it
frontier.step_db: Between the points of the search
frontier.schemes: Any of `coded` and `tree`
figure.y: The [column to draw](figures.md#figures-and-tables), such as `aer_best_blind` or `p_miss_at_0.001`
figure.x: A column in place of the swept key
figure.panels: Draw each value of the second swept key in a panel of its own
figure.width_in: Null is 3.5 inches, or 7.16 for panels
figure.x_label: Your own name for the x axis
figure.y_label: Your own name for the y axis
figure.labels: "Your own text for labels and swept values, such as `{cad: Proposed}`"
export: Also write the scenes to this .npz or .mat file
plot: Folders of saved results to draw again

trainer.max_steps: Optimiser steps
trainer.scenes_per_step: On each rank
trainer.learning_rate: The peak
trainer.gradient_clip: The largest norm of a gradient
trainer.devices: Processes or GPUs for DDP; [torchrun and srun](clusters.md) bring their own count
trainer.validate_every: Steps between validations and checkpoints
trainer.validation_scenes: How many; of a file at most a fifth, unless you set it
trainer.calibration_scenes: After the last step, [calibrate](training.md#calibration) `unrolled_net` on this many scenes

scenario.devices: N; with a gain table, null takes every row
scenario.active: K, the same in every scene
scenario.activity: Each device's probability, in place of `active`; with a gain table, the exact share
scenario.pilot_length: L, in symbols
scenario.antennas: M, at each AP
scenario.snr_db: Per symbol and antenna, at the serving AP under power control, and otherwise at `reference_m`
scenario.pilots: "`gaussian`, `qpsk`, `unit_modulus`, `dft`, `hadamard`, `zadoff_chu`, `gold`, or a file"
scenario.aps: B, or a table of positions
scenario.aps_unit: "`m`, `km` or `latlon`; null follows the table's header"
scenario.layout: "`hexagonal` or `random`"
scenario.spacing_m: Between neighbours on the lattice
scenario.radius_m: Of the disc that holds the devices
scenario.wrap_m: The side of a square that wraps around, in place of the disc
scenario.adjacency: A file with [aps, aps]; row b marks the APs that b hears
scenario.gain_law: "`path_loss`, `equal` or `uniform`"
scenario.path_loss_exponent: A tenth of the dB per decade
scenario.min_distance_m: Shorter distances count as this one
scenario.shadowing_db: Its standard deviation
scenario.power_control: Share of its loss that a device makes up, from 0 to 1
scenario.reference_m: The distance at which a device has `snr_db` without power control
scenario.spread_db: For `uniform`, gains lie within this many dB below `snr_db`
scenario.static: Devices keep their places and gains in all scenes
scenario.fading: "`rayleigh`, or a file of channel vectors; for the tree code, `frame` or `sub_slot`"
scenario.rician_k_db: The power of a line of sight over that of the scattering
scenario.angular_spread_deg: Correlation along a half-wavelength array; null is none
scenario.max_delay: Each link is 0 to this many symbols late
scenario.max_cfo: Each device's frequency is off by up to ± this many cycles over the pilot
scenario.subcarrier_spacing_hz: Lays the pilot on adjacent subcarriers this far apart
scenario.max_delay_s: On such subcarriers, paths have delays up to this
scenario.paths: Of each link, with `max_delay_s`
scenario.noise_error_db: The true noise power over the stated
scenario.tone_db: A tone this far over the noise, at each AP
scenario.adc_bits: Samples are quantised to this many bits
scenario.carrier_hz: The carrier frequency
scenario.gains_db: A [gain table](data.md#gain-tables), log or radio map in dB, as `FILE` or `FILE:NAME`
scenario.gains: The same in linear units
scenario.received_dbm: The same as received power, with `noise_power_dbm` alone
scenario.missing: The table's number or word for "not heard"
scenario.transmit_power_dbm: With `noise_power_dbm`, makes the table one of path gains, and not of SNRs
scenario.noise_power_dbm: The noise power that goes with the table
scenario.encoding: Of tables that are not Unicode; null is Windows-1252
scenario.decimal: "`point` or `comma`, for tables in which a number could be read both ways"
scenario.ebn0_db: Eb/N0 at one antenna, for [unsourced access](unsourced.md)
scenario.message_bits: The length of a message
scenario.block_bits: J; the tree code's codebook has 2^J columns
scenario.parity_bits: The tree code's parity bits in each sub-slot
scenario.code_seed: For the parity checks
scenario.power_profile: Each sub-slot's relative power
scenario.channel_uses: The length of a frame of [the coded scheme](unsourced.md#the-coded-scheme)
scenario.signature_bits: Message bits that pick its signature
scenario.check_bits: The length of its check
scenario.code_length: The length of its polar code
scenario.spreading: Chips for each of its symbols
scenario.shares: How often a [training mixture](training.md#scenes) draws each family. Its sizes are ranges
scenario.links: Devices times APs in a training scene, which sets the cost of a step
scenario.neighbors: The range of cooperating APs in the [wide mixture](networks.md#the-wide-mixture)
scenario.plain: The share of its `urban` and `flat` steps with nothing changed
scenario.chances: The chance of each effect or fault in its other steps
