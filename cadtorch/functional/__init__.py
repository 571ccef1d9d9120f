"""Pure functions on plain tensors. They check shapes but never values, so every PyTorch transform can follow them."""

from cadtorch.functional.gaussian import covariance_statistics, lmmse, matched_filter, sample_covariance, soft_mmse
from cadtorch.functional.proximal import group_soft_threshold, log_sum_threshold, similarity_prox, soft_threshold

__all__ = [
    "covariance_statistics",
    "group_soft_threshold",
    "lmmse",
    "log_sum_threshold",
    "matched_filter",
    "sample_covariance",
    "similarity_prox",
    "soft_mmse",
    "soft_threshold",
]
