"""A receiver for the random-access channel (PRACH) of NR, and the conformance test of 3GPP."""
