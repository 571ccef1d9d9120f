"""Hydra: the only place that knows of configs."""
