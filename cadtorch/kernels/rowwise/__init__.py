"""Runs a plain PyTorch function, in which no AP depends on another, as one call of C. Its backward pass is another.

The function is written once. `symbols` follow it to get an `expression`, `program` turns that into instructions for
rowwise.c, and `operator` decides for each call whether those or the function itself run. The instructions take one AP
at a time, so that all values between its arguments and its results stay in the cache.
"""

from cadtorch.kernels.rowwise.nesting import Gathered
from cadtorch.kernels.rowwise.operator import rowwise, runs_in_c

__all__ = ["Gathered", "rowwise", "runs_in_c"]
