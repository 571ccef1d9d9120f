"""The detectors that CAD is compared with, and the genie bound."""
