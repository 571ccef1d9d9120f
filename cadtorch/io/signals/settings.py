"""What a file says of how its signal was made: the receiver's assumptions, DFT pilots, and the coded scheme."""

from collections.abc import Mapping
from typing import Any

from cadtorch._core.assumptions import KEYS, SET_BY_ZERO, SWITCHES, WORDS, Assumptions, typed
from cadtorch._core.dft import DFTPilots
from cadtorch._core.errors import InputError, check_format
from cadtorch.io.containers.variables import Finder
from cadtorch.unsourced.coded.scheme import SIZE_NAMES, CodedScheme

DFT_VARIABLES = ("dft_rows", "dft_size", "dft_columns")
CODED_FORMAT = 1
"""The version of the coded scheme's waveforms, which its sizes and its seed then fix."""


def _assumption_in(finder: Finder, key: str) -> Any:
    """None if the file lacks it, or uses its name for something else, such as `tones` for a list of subcarriers."""
    if key in WORDS:
        word = (finder.word(key) or "").lower()
        return word if word in WORDS[key] or finder.mapping.get(key) else None
    try:
        value = finder.number(key)
        if key in SWITCHES and value not in (None, 0, 1):
            raise InputError(f"{key} must be true or false.")
    except InputError as error:
        if finder.mapping.get(key):
            raise
        finder.notes.append(f"The file's {key} is passed over: {error}")
        return None
    return value if value or key in SET_BY_ZERO else None


def assumptions_in(finder: Finder, stated: Mapping[str, Any]) -> tuple[Assumptions, int]:
    """The file's assumptions, with those `stated` in their place, and how many rows the signal may run on for.

    That is as many as the file's own `max_delay` says, even where a shorter one is stated.
    """
    stated = {key: value for key, value in stated.items() if value is not None}
    own = {key: value for key in KEYS if (value := _assumption_in(finder, key)) is not None}
    taken = ", ".join(f"{key}={typed(value)}" for key, value in own.items() if key not in stated)
    source = f"{finder.path.name} sets {taken}."
    try:
        assumptions = Assumptions().changed(**own | stated)
    except InputError as error:
        raise InputError(f"{error} {source} A stated key overrides it." if taken else str(error)) from None
    if taken:
        finder.notes.append(source)
    own_delay = own.get("max_delay")
    return assumptions, max(assumptions.max_delay, own_delay if isinstance(own_delay, int) else 0)


def dft_in(finder: Finder, index_base: int) -> DFTPilots | None:
    """Pilots given as the rows of a DFT. None if the file has a matrix, unless the user has named the rows."""
    has_matrix = finder.sources("pilots") or finder.sources("codebook")
    rows = None if has_matrix and not finder.mapping.get("dft_rows") else finder.vector("dft_rows")
    if rows is None:
        return None
    size, columns = finder.whole_number("dft_size"), finder.whole_number("dft_columns")
    if size is None:
        raise InputError(f"dft_rows needs dft_size, the length of the DFT. {finder.listing()}")
    if rows.dtype.kind not in "iuf":
        raise InputError("dft_rows must list the numbers of the rows, and not mark them or hold their entries.")
    try:
        pilots = DFTPilots(rows.astype(float) - index_base, size if columns is None else columns, size)
    except InputError as error:
        raise InputError(f"dft_rows, counted from {index_base}, dft_size or dft_columns: {error}") from None
    finder.notes.append(f"The pilots are exp(-2πj row device / {size}). For the other sign, negate dft_rows.")
    return pilots


def scheme_in(finder: Finder) -> CodedScheme | None:
    """None for a file without `coded_format`."""
    if (version := finder.whole_number("coded_format")) is None:
        return None
    check_format(finder.path, version, CODED_FORMAT)
    sizes: dict[str, Any] = {name: finder.whole_number(name) for name in (*SIZE_NAMES, "code_seed")}
    if lacking := [name for name, size in sizes.items() if size is None]:
        raise InputError(f"The file has coded_format, but no {lacking[0]}. It needs {', '.join(sizes)}.")
    return CodedScheme(seed=sizes.pop("code_seed"), **sizes)
