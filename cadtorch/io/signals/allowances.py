"""What a file of signals tells the receiver to allow for."""

from collections.abc import Mapping
from typing import Any

from cadtorch.core.assumptions import KEYS, SET_BY_ZERO, SWITCHES, WORDS, Assumptions, typed
from cadtorch.core.errors import InputError
from cadtorch.io.containers.variables import Finder


def _own(finder: Finder, key: str) -> Any:
    """A workspace may use the name for something else, as `tones` for a list of subcarriers."""
    if key in WORDS:
        word = (finder.word(key) or "").lower()
        return word if word in WORDS[key] or finder.mapping.get(key) else None
    try:
        values = finder.vector(key)
        if values is None:
            return None
        if len(values) > 1 or values.dtype.kind == "c" or (key in SWITCHES and values[0] not in (0, 1)):
            raise InputError(f"{key} must be {'true or false' if key in SWITCHES else 'one real number'}.")
    except InputError as error:
        if finder.mapping.get(key):
            raise
        finder.notes.append(f"The file's {key} is passed over: {error}")
        return None
    return float(values[0])


def allowances_of(finder: Finder, stated: Mapping[str, Any]) -> tuple[Assumptions, int]:
    """The file's allowances, with those stated in their place, and how many rows the signal may run on for.

    That is as many as the file's own `max_delay` says, even where a shorter one is stated.
    """
    stated = {key: value for key, value in stated.items() if value is not None}
    own = {key: value for key in KEYS if (value := _own(finder, key)) is not None and (value or key in SET_BY_ZERO)}
    taken = ", ".join(f"{key}={typed(value)}" for key, value in own.items() if key not in stated)
    source = f"{finder.path.name} sets {taken}."
    try:
        allowances = Assumptions().changed(**own | stated)
    except InputError as error:
        raise InputError(f"{error} {source} A stated key overrides it." if taken else str(error)) from None
    if taken:
        finder.notes.append(source)
    own_delay = own.get("max_delay", 0.0)
    return allowances, max(allowances.max_delay, int(own_delay) if own_delay.is_integer() else 0)
