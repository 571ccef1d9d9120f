"""Decisions, metrics, the Monte-Carlo driver, results and plots."""
