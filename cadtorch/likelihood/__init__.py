"""Σ, a and q: the one hot kernel, which every covariance detector uses."""

from cadtorch.likelihood.kernel import Likelihood, Statistics

__all__ = ["Likelihood", "Statistics"]
