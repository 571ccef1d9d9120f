"""Files of received signals, read as scenes."""
