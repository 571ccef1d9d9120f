"""Where a table or a map comes from: a text file, or an array in a file, which `FILE:NAME` picks."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from cadtorch.io.containers.archive import ENDINGS, existing, reading, split_name
from cadtorch.io.containers.stored import Opaque
from cadtorch.io.containers.variables import Finder
from cadtorch.io.tables.sheet import Sheet, sheet_of
from cadtorch.io.tables.text import read_text


def open_table(
    file: str | Path, usual_names: tuple[str, ...], notes: list[str], encoding: str | None, decimal: str | None
) -> tuple[Sheet | np.ndarray, str | None]:
    """Cells of text, which a MATLAB table becomes too, or an array; and the name of the column or variable."""
    path, name = split_name(file)
    if existing(path).suffix.lower() not in ENDINGS:
        return sheet_of(read_text(path, encoding, notes), str(path), decimal), name
    with ExitStack() as stack, reading(path):
        finder = Finder(path, stack, {}, notes)
        name = finder.choose(name, usual_names)
        value = finder.stored(name)
        if isinstance(value, Opaque) and value.as_csv:
            return sheet_of(f"sep=,\n{value.as_csv()}".replace("\r\n", "\n"), str(file), "point"), None
        return finder.needed(name).read(), name


def read_array(file: str | Path, *usual_names: str) -> np.ndarray:
    """Pilots or channels, from a file that is not text."""
    path, name = split_name(file)
    with ExitStack() as stack, reading(path):
        finder = Finder(path, stack, {}, [])
        return finder.needed(finder.choose(name, usual_names), is_signal=True).read()


def has_array(path: Path, name: str) -> bool:
    with ExitStack() as stack, reading(path):
        return bool(Finder(path, stack, {}, []).sources(name))
