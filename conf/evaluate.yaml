defaults:
  - shared/run@_here_
  - shared/hydra@hydra
  - _self_
  ## What to run
  #: A built-in detector by name, or `module.Class` for a class of your own.
  - detector: cad
  #: The kind of network and traffic that is simulated: a built-in one, or `module.name` for your own.
  - scenario: urban
  #: A ready-made study by name, or a YAML file of your own that sets keys.
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

## Detecting | decisions.md
#: Several detectors to run on the same scenes. Each is a name, or `{name: ..., label: ..., KEY: VALUE}`.
detectors: null # type: list[str | dict]
#: `float32` or `float64`. An AP whose problem is ill-conditioned uses float64 either way.
precision: float32 # type: str | int
#: A device is declared active if its score is above this number. With `auto`, the threshold is found with no labels.
#: By default it is calibrated on separate simulated scenes, and is `auto` for a data file.
threshold: null # type: float | str
#: Declare the devices with the `top_k` highest scores active, in place of a threshold.
top_k: null # type: int
#: Set the threshold for this false-alarm rate, with no labels. For a recording, it is the chance of any false arrival,
#: by default 0.001.
false_alarm: null # type: float
#: Check on a few scenes of a data file whether another signal model explains it better.
check_fit: true
#: If that check finds a clearly better model or threshold, use it. Keys that you set yourself always stay.
adapt: true
#: Also estimate the channels of the detected devices.
channels: false
#: With `true`, learn the gains from unlabelled slots, and for `cad_spatial` the covariances. Name a `gains.npz` to go on
#: learning from it.
learn_gains: false # type: bool | str
#: How many slots the gains are learned from. By default all of a file's, or 100 separate simulated ones.
learning_slots: null # type: int

## Searching a recording | recordings.md
#: A stream of IQ samples to search: SigMF, a raw file, a WAV file or an array. For several APs, a list of files.
recording: null # type: str | list[str]
#: What to search for: `gps_ca`, `lte_pss`, `nr_pss`, `lte_prach`, `nr_prach`, or a file [length, waveforms].
waveforms: null # type: str
#: The recording's samples a second, if its file does not state them.
sample_rate_hz: null # type: float
#: How a raw file stores a sample, if its ending does not tell: `cf32`, `ci16`, `ci8` or `cu8`.
sample_type: null # type: str
#: Align several APs' files by their time stamps. If false, they are taken to start together.
align: true
#: Search frequency offsets up to this size, in either direction.
max_offset_hz: 0.0
#: The most by which an arrival's delays at two APs differ. By default 4.5 over the waveforms' bandwidth.
max_skew_s: null # type: float
#: The waveforms repeat every so many samples. By default as their family does; 0 looks for single copies.
period: null # type: float
family:
  #: For a PRACH family, the length of the sequence: 139 or 839.
  length: null # type: int
  #: For a PRACH family, the logical index of the first root.
  root_index: null # type: int
  #: For a PRACH family, the cyclic shift between two preambles of one root. By default each root is one waveform.
  cyclic_shift: null # type: int
  #: For a PRACH family, how many preambles to search for.
  preambles: null # type: int
  #: For a PRACH family, how many times the format sends the sequence.
  repeats: null # type: int
  #: For `nr_prach`, the preamble format, such as `0` or `B4`. The recording is then cut into occasions.
  format: null # type: str | int
  #: With a format, when the first occasion's cyclic prefix starts. By default at the first sample.
  start_s: null # type: float
  #: With a format, the time from one occasion to the next. By default there is one occasion.
  period_s: null # type: float

## The PRACH conformance test | prach.md
conformance:
  #: The rows of the test, each as `{spacing_hz, channel, antennas, snr_db: {FORMAT: DB}}`. With `aps`, a row shows
  #: what cooperation wins.
  rows: null # type: list[dict]
  #: How many occasions with a preamble measure the misses at each SNR.
  occasions: 10000
  #: How many occasions measure the false preambles, once empty and once with a strong preamble.
  empty_occasions: 20000

## How many scenes | figures.md
#: Run exactly this many scenes, or frames. By default a file is run whole, and a simulation stops on `errors` or
#: `max_scenes`.
scenes: null # type: int
#: Stop a simulation once every detector has made this many errors.
errors: 2000
#: Stop a simulation after this many scenes. Unsourced access stops after 10 frames unless you set this key.
max_scenes: 500
#: How many separate scenes calibrate the threshold. By default half as many as the run has, from 4 up to two batches.
calibration_scenes: null # type: int
#: How many scenes are drawn or read at a time. By default it follows from their size.
batch_size: null # type: int
#: Under `torchrun`, give each process the APs of one region in every scene. Otherwise each takes whole scenes.
share_aps: false

## Sweeps and studies | figures.md
sweep:
  #: The key to vary, such as `scenario.snr_db` or `scenario`, or a list of two keys.
  key: null # type: str | list[str]
  #: The values of that key, such as `[0,5,10]`. For two keys, a list of two such lists.
  values: null # type: list
#: Also measure the Bregman divergence that Theorem 1 of the CAD paper bounds.
bregman: false
#: First train each learned detector that has no weights for this many minutes. Its entry may hold `trainer` keys.
train_minutes: null # type: float
#: Run the shorter form of the experiment.
quick: false
#: The keys that `quick=true` sets.
quick_form: null # type: dict

## Unsourced access | unsourced.md
receiver:
  #: The tree decoder takes longer lists of codewords, and ranks the paths through them.
  rank_paths: false
  #: The tree decoder detects the sub-slots in turn, each among the codewords that a path could take.
  restrict: false
  #: The most paths that the tree decoder keeps at each AP.
  max_paths: 8192
  #: The tree decoder lists the codewords whose power is above this share of the expected power.
  list_power: null # type: float
  #: Which receivers of the coded scheme run: any of `cooperative`, `alone` and `central`. By default the first.
  modes: null # type: list[str]
  #: The list sizes that the coded scheme's polar decoder tries in turn.
  list_sizes: [8, 32, 128] # type: list[int]
  #: The most rounds of decoding in the coded scheme.
  max_rounds: 40

## Searching for a capacity | figures.md
frontier:
  #: The key to search, such as `scenario.active`.
  key: null
  #: The column that must meet the target, such as `p_miss_at_0.01`.
  metric: null
  #: The most that this column may be.
  target: null
  #: Where to search, as `[lowest,highest]`. By default within a factor of 8, or 30 dB, of the key's value.
  range: null
  #: The step between the values that are tried. By default 1 for a count, and at most a fiftieth of the range.
  step: null
  #: The default step for a key in dB.
  step_db: 0.5
  #: In place of the first three keys: search for the Eb/N0 at which each unsourced scheme has this error rate.
  p_error: null
  #: How many messages are sent at each of the two points around that Eb/N0.
  messages: 4000
  #: The schemes to search for: `coded`, `tree` or both.
  schemes: [coded, tree]

## Figures and files | figures.md
figure:
  #: The column to draw, such as `aer_best_blind` or `p_miss_at_0.001`.
  y: null
  #: The column for the x axis, in place of the swept key.
  x: null
  #: Draw each value of the second swept key in a panel of its own.
  panels: false
  #: The figure's width in inches. By default 3.5, or 7.16 with panels.
  width_in: null
  #: Your own name for the x axis.
  x_label: null
  #: Your own name for the y axis.
  y_label: null
  #: Your own names for detectors and swept values, such as `{cad: Proposed}`.
  labels: null
  #: The label of the detector that stands out.
  highlight: null
#: Also write the simulated scenes to this .npz or .mat file.
export: null # type: str
#: Draw the saved results in this folder, or in this list of folders, and run nothing.
plot: null # type: str | list[str]

hydra:
  help:
    header: |
      Evaluate activity detectors on simulated scenes or on your own signals.
      A scene is one time slot: some devices send their pilots, and the access points (APs) listen.

        cadtorch-evaluate detector=cad scenario=paper scenario.antennas=64
        cadtorch-evaluate detector=cad data=capture.mat
        cadtorch-evaluate recording=capture.cf32 sample_rate_hz=4e6 waveforms=gps_ca max_offset_hz=15e3
        cadtorch-evaluate experiment=aer_vs_snr quick=true
