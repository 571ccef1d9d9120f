"""One array from a file that is not text, such as pilots or channels. `FILE:NAME` picks it."""

from pathlib import Path

import numpy as np

from cadtorch.io.containers.archive import split_name
from cadtorch.io.containers.variables import opened


def read_array(file: str | Path, *usual_names: str) -> np.ndarray:
    """Without `:NAME`, it is the file's only array, or the only one with a usual name."""
    path, name = split_name(file)
    with opened(path, []) as finder:
        return finder.needed(finder.choose(name, usual_names), is_signal=True).read()
