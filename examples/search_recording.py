"""Find two GPS satellites in a raw IQ file, far below the noise. The argument sets the milliseconds."""

import sys

import matplotlib.figure
import numpy as np

import cadtorch

RATE_HZ = 2.046e6
milliseconds = int(sys.argv[1]) if len(sys.argv) > 1 else 8
gps = cadtorch.waveforms("gps_ca", RATE_HZ)

# NumPy stands in for a radio.
time = np.arange(milliseconds * len(gps.samples)) / RATE_HZ
samples = np.random.default_rng(0).standard_normal(2 * len(time)).view(complex)
for column, delay, offset_hz in [(4, 300, 1800.0), (16, 1500, -2600.0)]:
    code = np.tile(np.roll(gps.samples[:, column].numpy(), delay), milliseconds)
    samples += 0.2 * code * np.exp(2j * np.pi * offset_hz * time)
samples.astype(np.complex64).tofile("sky.cf32")

recording = cadtorch.io.read_recording("sky.cf32", sample_rate_hz=RATE_HZ)
found = cadtorch.search(recording.samples, gps.samples, sample_rate_hz=RATE_HZ, max_offset_hz=5e3, period=gps.period)
for index, delay_s, offset_hz, snr_db in zip(found.index, found.delay_s, found.offset_hz, found.snr_db, strict=True):
    print(f"{gps.names[index]}: {1e6 * delay_s:.1f} µs, {offset_hz:.0f} Hz, {snr_db:.1f} dB")

axes = matplotlib.figure.Figure(figsize=(5, 3), layout="constrained").subplots()
axes.pcolormesh(1e6 * found.surface_delay_s, found.surface_offset_hz, found.surface_db)
axes.plot(1e6 * found.delay_s, found.offset_hz, "o", color="white", fillstyle="none", markersize=12)
axes.set(xlabel="Delay (µs)", ylabel="Frequency offset (Hz)")
axes.figure.savefig("search_recording.png")
