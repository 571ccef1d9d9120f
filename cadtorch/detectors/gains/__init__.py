"""Gains learned from unlabelled slots in which the devices stand still."""
