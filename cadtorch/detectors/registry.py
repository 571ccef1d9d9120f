"""The detectors that configs and files know by name."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

from cadtorch.detectors.base import Detector

Kind = TypeVar("Kind", bound=type[Detector])


class Entry(NamedTuple):
    """What `register` was told of a class."""

    name: str
    title: str
    learned: bool


DETECTORS: dict[str, type[Detector]] = {}
_ENTRIES: dict[type, Entry] = {}


def register(name: str, title: str, *, learned: bool = False) -> Callable[[Kind], Kind]:
    """A class decorator that makes `detector=NAME` work in both commands.

    The keys under `detector.` are the constructor's arguments, and `--help` describes them with the `Args:` of the
    class's docstring and its parents'.

    Args:
        name: in configs and in stored files.
        title: in figures and tables.
        learned: whether it has weights, and so takes `detector.checkpoint`.
    """

    def enter(kind: Kind) -> Kind:
        if name in DETECTORS:
            raise ValueError(f"Two detectors are registered as {name}.")
        DETECTORS[name], _ENTRIES[kind] = kind, Entry(name, title, learned)
        return kind

    return enter


def entry_of(kind: type) -> Entry:
    """A class that is not registered goes by `module.Class`, and may have weights."""
    path = f"{kind.__module__}.{kind.__name__}"
    return _ENTRIES.get(kind, Entry(path, path, learned=True))


def name_of(kind: type) -> str:
    """What configs and files call the class."""
    return entry_of(kind).name


def title_of(name: str) -> str:
    """What figures and tables call the detector of this name."""
    return entry_of(DETECTORS[name]).title if name in DETECTORS else name
