# @package _global_
# The network beside cad: `urban` with one factor changed, then other scenarios, then several factors at once.

detectors: [cad, unrolled_net]
threshold: auto
sweep:
  key: setup
  values:
    - {label: urban}
    - {label: no neighbours, neighbors: 1}
    - {label: 2 neighbours, neighbors: 2}
    - {label: 10 neighbours, neighbors: 10}
    - {label: 20 neighbours, neighbors: 20}
    - {label: uneven graph, neighbor_radius_m: 1000, scenario: {layout: random}}
    - {label: 1 % active, scenario: {active: 5}}
    - {label: 5 % active, scenario: {active: 25}}
    - {label: 60 % active, scenario: {active: 300}}
    - {label: −15 dB, scenario: {snr_db: -15}}
    - {label: −5 dB, scenario: {snr_db: -5}}
    - {label: 30 dB, scenario: {snr_db: 30}}
    - {label: 1 antenna, scenario: {antennas: 1}}
    - {label: 64 antennas, scenario: {antennas: 64}}
    - {label: 10 symbols, scenario: {pilot_length: 10}}
    - {label: 1500 devices, scenario: {devices: 1500, active: 150, aps: 10}}
    - {label: DFT pilots, scenario: {pilots: dft}}
    - {label: half the messages lost, fronthaul: {link_loss: 0.5}}
    - {label: messages 2 late, fronthaul: {delay: 2}}
    - {label: 5 dead APs, fronthaul: {dead_aps: 5}}
    - {label: 3-bit messages, fronthaul: {bits: 3}}
    - {label: 20 kB budget, fronthaul: {budget_kb: 20}}
    - {label: delay of 2, scenario: {max_delay: 2}}
    - {label: offset of 0.5, scenario: {max_cfo: 0.5}}
    - {label: multipath, scenario: {subcarrier_spacing_hz: 120.0e+3, max_delay_s: 1.0e-6}}
    - {label: 20 dB tone, scenario: {tone_db: 20}}
    - {label: Rician, scenario: {rician_k_db: 10}}
    - {label: 10° spread, scenario: {angular_spread_deg: 10}}
    - {label: noise 6 dB up, scenario: {noise_error_db: 6}}
    - {label: noise unknown, noise_power: auto}
    - {label: 2-bit ADC, scenario: {adc_bits: 2}}
    - {label: flat, scenario: {name: flat}}
    - {label: near_far, scenario: {name: near_far}}
    - {label: wraparound, scenario: {name: wraparound}}
    - {label: single_cell, scenario: {name: single_cell}}
    - {label: "1 % active, 20 neighbours", neighbors: 20, scenario: {active: 5}}
    - {label: "flat, 20 neighbours", neighbors: 20, scenario: {name: flat}}
    - {label: "60 % active, 2 antennas, 0 dB", scenario: {active: 300, antennas: 2, snr_db: 0}}
    - {label: "near_far, 30 dB, no neighbours", neighbors: 1, scenario: {name: near_far, snr_db: 30}}
    - label: near_far, Rician, 15° spread, losses
      fronthaul: {link_loss: 0.3}
      scenario: {name: near_far, rician_k_db: 5, angular_spread_deg: 15}
    - {label: "delay of 1, noise 3 dB up, 50 kB", fronthaul: {budget_kb: 50}, scenario: {max_delay: 1, noise_error_db: 3}}
scenes: 64
quick_form: {scenes: 4}
