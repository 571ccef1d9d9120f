"""Cooperative detection: the one CAD step, its classical solvers, and the forms that know the gains."""
