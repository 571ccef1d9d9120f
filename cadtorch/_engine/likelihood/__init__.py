"""Σ, a and q under the signal model: the one hot kernel, which every covariance detector uses."""

from cadtorch._engine.likelihood.likelihood import Likelihood
from cadtorch._engine.likelihood.shares import SignatureState
from cadtorch._engine.likelihood.statistics import Statistics

__all__ = ["Likelihood", "SignatureState", "Statistics"]
