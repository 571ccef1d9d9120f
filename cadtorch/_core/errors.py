"""The exception for a user's mistake, and the checks that raise it."""

import difflib
import math
import numbers
from collections.abc import Iterable


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and, where there is one, the cure."""


class NoFolderError(InputError, FileNotFoundError):
    """A file is to be written into a folder that does not exist."""


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, and lists them all."""
    names = sorted(known)
    near = difflib.get_close_matches(word, names, n=1)
    return (f"Did you mean '{near[0]}'? " if near else "") + f"Known: {', '.join(names)}."


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    known = list(choices)
    if value not in known:
        raise InputError(f"{name} cannot be '{value}'. {suggest(str(value), known)}")


def check_number(
    name: str, value: object, low: float = -math.inf, high: float = math.inf, *, above: bool = False
) -> None:
    """Require a finite number from `low` to `high`; `above` excludes `low` itself."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    number = float(value)
    if number < low or (above and number == low):
        raise InputError(f"{name} must be {'above' if above else 'at least'} {low:g}, not {value}.")
    if number > high:
        raise InputError(f"{name} must be at most {high:g}, not {value}.")


def check_count(name: str, value: object, low: int = 1, high: float = math.inf) -> None:
    if not isinstance(value, numbers.Integral):
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    check_number(name, value, low, high)


def check_format(source: object, found: object, newest: int) -> None:
    """Every release reads all formats up to its own."""
    if found not in range(1, newest + 1):
        raise InputError(f"{source} has format {found}, and this version reads up to {newest}. Update cadtorch.")
