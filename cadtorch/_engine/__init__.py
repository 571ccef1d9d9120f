"""What surrounds any detector: the signal model, the likelihood, the fronthaul, chunks and the decision."""
