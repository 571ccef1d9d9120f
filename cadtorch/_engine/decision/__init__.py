"""From the estimates at every AP to one score and one decision per device. A detector enters it once, at its end."""
