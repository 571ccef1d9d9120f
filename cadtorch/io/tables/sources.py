"""Where a table or a map comes from: a text file, or an array in a file, which `FILE:NAME` picks."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from cadtorch.core.errors import InputError
from cadtorch.io.containers.archive import existing, open_container, reading, split_name
from cadtorch.io.containers.stored import Opaque, whole
from cadtorch.io.tables.sheet import Sheet, sheet_of
from cadtorch.io.tables.text import read_text

_BINARY = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf", ".pt", ".pth")


def _stored(file: str | Path, usual_names: tuple[str, ...]) -> tuple[str, Any]:
    """The variable that `FILE:NAME` names, or the file's only one, or else the one with a usual name."""
    path, stated = split_name(file)
    with ExitStack() as stack:
        container = open_container(path, stack)
        names = [name for name in container.values if not name.startswith("__")]
        usual = [name for name in names if len(names) == 1 or name.lower().split(".")[-1] in usual_names]
        found = container.matches(stated) if stated else usual
        if len(found) != 1:
            wanted = f"{'several variables' if found else 'no variable'} named {stated or ' or '.join(usual_names)}"
            raise InputError(f"{path} has {wanted}. Name yours, as {path.name}:NAME. {container.listing()}")
        with reading(path):
            return found[0], whole(container.values[found[0]](), found[0])


def _numbers(value: Any, file: str | Path) -> np.ndarray:
    array = value.toarray() if scipy.sparse.issparse(value) else value
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "biufc" or not array.size:
        raise InputError(f"{file} must hold an array of numbers.")
    return array


def read_array(file: str | Path, *usual_names: str) -> np.ndarray:
    """An array of numbers from a file that is not text."""
    return _numbers(_stored(file, usual_names)[1], file)


def open_table(
    file: str | Path, usual_names: tuple[str, ...], notes: list[str], encoding: str | None, decimal: str | None
) -> tuple[Sheet | np.ndarray, str | None]:
    """Cells of text, which a MATLAB table becomes too, or an array; and the name of the column or variable."""
    path, name = split_name(file)
    if existing(path).suffix.lower() not in _BINARY:
        return sheet_of(read_text(path, encoding, notes), str(path), decimal), name
    name, value = _stored(file, usual_names)
    if isinstance(value, Opaque) and value.as_csv:
        return sheet_of(f"sep=,\n{value.as_csv()}".replace("\r\n", "\n"), str(file), "point"), None
    return _numbers(value, file), name
