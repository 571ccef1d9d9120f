"""Covariance pursuit: keep only the columns that were found, and refine them off the grid.

`greedy` runs it on batches of short signals, for the detectors. `stream` runs it along recordings, as `search`.
"""

from cadtorch.pursuit.stream.arrivals import Arrivals
from cadtorch.pursuit.stream.search import search

__all__ = ["Arrivals", "search"]
