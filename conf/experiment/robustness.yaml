# @package _global_
# Each effect of a real signal, ignored and allowed for. UMi needs the extra `umi`.

detectors:
  - {name: cad, label: ignored, max_delay: 0, max_cfo: 0, max_delay_s: 0, tones: false, angular_spread_deg: 0, noise_power: 1.0}
  - {name: cad, label: allowed for}
sweep:
  key: signal
  values:
    - {label: Ideal}
    - {label: Delay 1, scenario: {max_delay: 1}}
    - {label: Delay 3, scenario: {max_delay: 3}}
    - {label: Offset ±0.5, scenario: {max_cfo: 0.5}}
    - {label: Offset ±1, scenario: {max_cfo: 1.0}}
    - {label: Tone 20 dB, scenario: {tone_db: 20.0}}
    - {label: Spread 10°, scenario: {angular_spread_deg: 10.0}}
    - {label: Rician 10 dB, scenario: {rician_k_db: 10.0}, angular_spread_deg: 5.0}
    - {label: Noise stated 20 dB high, scenario: {noise_error_db: -20.0, snr_db: -10.0}, noise_power: auto}
    - {label: ADC 3 bits, scenario: {adc_bits: 3}}
    - {label: "Ideal, L = 32", scenario: {pilot_length: 32}}
    - {label: "Multipath, L = 32", scenario: {pilot_length: 32, subcarrier_spacing_hz: 120.0e+3, max_delay_s: 0.5e-6}}
    - {label: UMi, scenario: {name: umi}}
figure: {y: aer_best_blind}
false_alarm: 0.02
scenes: 64
calibration_scenes: 64
quick_form: {scenes: 4, false_alarm: null, threshold: auto}
