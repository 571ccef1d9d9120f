"""Streams of IQ samples from a radio: SigMF, raw files, WAV and arrays."""
