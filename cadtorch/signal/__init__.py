"""What the receiver assumes of the signal, and the waveforms that transmitters send."""
