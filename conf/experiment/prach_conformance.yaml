# @package _global_
# The PRACH test of 3GPP TS 38.104, with the SNRs of its Tables 8.4.2.2-1 to -3 as the conformance tests of srsRAN and
# NVIDIA Aerial give them. The rows with `aps` are not the standard's.
conformance:
  rows:
    - {spacing_hz: 1250, channel: AWGN, antennas: 2, snr_db: {'0': -14.5}}
    - {spacing_hz: 1250, channel: TDLC300, antennas: 2, snr_db: {'0': -6.6}}
    - {spacing_hz: 1250, channel: AWGN, antennas: 4, snr_db: {'0': -16.7}}
    - {spacing_hz: 1250, channel: TDLC300, antennas: 4, snr_db: {'0': -11.9}}
    - {spacing_hz: 15000, channel: AWGN, antennas: 2, snr_db: {A1: -9.3, A2: -12.6, A3: -14.2, B4: -16.8, C0: -6.3, C2: -12.5}}
    - {spacing_hz: 15000, channel: TDLC300, antennas: 2, snr_db: {A1: -2.1, A2: -4.8, A3: -6.6, B4: -8.8, C0: 0.8, C2: -4.9}}
    - {spacing_hz: 15000, channel: AWGN, antennas: 4, snr_db: {A1: -11.6, A2: -14.3, A3: -16.0, B4: -19.0, C0: -8.7, C2: -14.1}}
    - {spacing_hz: 15000, channel: TDLC300, antennas: 4, snr_db: {A1: -7.3, A2: -10.3, A3: -11.7, B4: -13.8, C0: -4.3, C2: -10.2}}
    - {spacing_hz: 30000, channel: AWGN, antennas: 2, snr_db: {A1: -9.1, A2: -12.0, A3: -13.8, B4: -16.5, C0: -6.1, C2: -11.9}}
    - {spacing_hz: 30000, channel: TDLC300, antennas: 2, snr_db: {A1: -2.8, A2: -5.7, A3: -7.4, B4: -9.9, C0: 0.1, C2: -5.6}}
    - {spacing_hz: 30000, channel: AWGN, antennas: 4, snr_db: {A1: -11.4, A2: -14.2, A3: -15.9, B4: -19.0, C0: -8.6, C2: -14.1}}
    - {spacing_hz: 30000, channel: TDLC300, antennas: 4, snr_db: {A1: -7.2, A2: -10.4, A3: -12.0, B4: -14.5, C0: -4.5, C2: -10.4}}
    - {spacing_hz: 30000, channel: AWGN, antennas: 2, aps: 3, snr_db: {A2: -12.0}}
    - {spacing_hz: 30000, channel: TDLC300, antennas: 2, aps: 3, snr_db: {A2: -5.7}}
quick_form:
  conformance: {occasions: 500, empty_occasions: 1000}
