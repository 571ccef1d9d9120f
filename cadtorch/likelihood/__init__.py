"""Σ, a and q under the signal model: the one hot kernel, which every covariance detector uses."""

from cadtorch.likelihood.likelihood import Likelihood
from cadtorch.likelihood.shares import SignatureState
from cadtorch.likelihood.statistics import Statistics

__all__ = ["Likelihood", "SignatureState", "Statistics"]
