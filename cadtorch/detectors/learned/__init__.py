"""The CAD step unrolled, with learned parameters."""
