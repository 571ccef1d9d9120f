"""Pure functions on plain tensors. They check shapes but never values, so every PyTorch transform can follow them."""

from cadtorch.functional.gaussian import covariance_statistics, lmmse

__all__ = ["covariance_statistics", "lmmse"]
