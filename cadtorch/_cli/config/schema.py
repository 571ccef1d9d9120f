"""The defaults and the types of the keys. Hydra alone would accept `+typo=1` and `scenes=abc`.

Its structured configs do not serve: they cannot declare a key that takes a number or a list, and take 3 for true.
"""

import dataclasses
import types
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any, Literal, Union, get_args, get_origin

from omegaconf import OmegaConf

from cadtorch._cli.config.comments import keys_of
from cadtorch._cli.config.detector_keys import config_defaults
from cadtorch._core.errors import InputError, suggest
from cadtorch.detectors import DETECTORS

_PACKAGE = Path(__file__).resolve().parents[2]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
"""Inside the package once installed; beside it in a clone."""

Settings = dict[str, Any]
_WORDS = {
    int: "a whole number",
    float: "a number",
    str: "text",
    bool: "true or false",
    type(None): "null",
    Path: "a path",
    dict: "a set of keys and values",
}


@cache
def _yaml(path: Path) -> Any:
    return OmegaConf.to_container(OmegaConf.load(path))


def options_of(group: str) -> list[str]:
    """The built-in choices for `detector`, `scenario` or `experiment`."""
    if group == "detector":
        return sorted(DETECTORS)
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))


def defaults_of(name: str) -> Settings:
    """The file conf/`name`.yaml, on top of the files that it extends. A detector's defaults are those of its class."""
    group, _, option = name.partition("/")
    if group == "detector":
        return {"name": option} | config_defaults(DETECTORS[option])
    content = dict(_yaml(CONF / f"{name}.yaml"))
    merged: Settings = {}
    for parent in content.pop("defaults", []):
        if isinstance(parent, str) and parent != "_self_" and not parent.endswith("@_global_"):
            parent = parent.partition("@")[0]
            merged |= defaults_of(parent[1:] if parent.startswith("/") else str(Path(name).parent / parent))
    return merged | content


def named_defaults(group: str, name: Any) -> Settings:
    """A built-in option's defaults. A user's own class has only its name."""
    return defaults_of(f"{group}/{name}") if name in options_of(group) else {"name": name}


def flattened(settings: Mapping[str, Any], prefix: str = "") -> Settings:
    """With dotted keys in place of nested ones."""
    flat: Settings = {}
    for key, value in settings.items():
        flat |= flattened(value, f"{prefix}{key}.") if isinstance(value, dict) and value else {f"{prefix}{key}": value}
    return flat


def _items(hint: Any) -> Any:
    """The type of a list's items, where `hint` is a kind of list; otherwise None."""
    if (get_origin(hint) or hint) not in (list, tuple, Sequence):
        return None
    kinds = set(get_args(hint)) - {Ellipsis}
    return kinds.pop() if len(kinds) == 1 else Any


def _fits(value: Any, hint: Any) -> bool:
    origin = get_origin(hint)
    if origin in (Union, types.UnionType):
        return any(_fits(value, each) for each in get_args(hint))
    if origin is Literal:
        return value in get_args(hint)
    if items := _items(hint):
        return isinstance(value, list) and all(_fits(each, items) for each in value)
    if hint in (int, float):
        return isinstance(value, int | hint) and not isinstance(value, bool)
    kind = str if hint is Path else origin or hint
    return hint is Any or not isinstance(kind, type) or isinstance(value, kind)


def _in_words(hint: Any) -> str:
    origin = get_origin(hint)
    if origin in (Union, types.UnionType):
        return " or ".join(map(_in_words, get_args(hint)))
    if origin is Literal:
        return " or ".join(map(str, get_args(hint)))
    if items := _items(hint):
        return "a list [a,b,...]" + ("" if items is Any else f" of which each is {_in_words(items)}")
    return _WORDS.get(origin or hint, f"a {getattr(hint, '__name__', hint)}, which only Python can give")


def hints_of(kind: Any) -> dict[str, Any]:
    return {field.name: field.type for field in dataclasses.fields(kind)}


def checked(settings: Any, hints: Mapping[str, Any], prefix: str = "") -> Settings:
    """The settings, if every key is known and every value has its key's type."""
    if not isinstance(settings, dict):
        raise InputError(f"{prefix.rstrip('.')} must be a set of keys and values, not {settings!r}.")
    for key, value in settings.items():
        if key not in hints:
            raise InputError(f"There is no key {prefix}{key}. {suggest(str(key), hints)}")
        if not _fits(value, hints[key]):
            raise InputError(f"{prefix}{key} must be {_in_words(hints[key])}, not {value!r}.")
    return dict(settings)


def built(kind: Any, settings: Any, prefix: str) -> Any:
    """A dataclass, from settings that are first checked against its fields."""
    return kind(**checked(settings, hints_of(kind), prefix))


def hints_in(*names: str, group: str = "") -> dict[str, Any]:
    """The types of the keys that these files of conf/ hold at their top, or in `group`."""
    keys = (key for name in names for key in keys_of(CONF / f"{name}.yaml"))
    return {key.name.removeprefix(group): key.hint for key in keys if key.name.rpartition(".")[0] == group[:-1]}


ALLOWANCES = hints_in("shared/signal")
SIGNAL_FILE = hints_in("shared/data")
_COMMON = {"detector": dict, "scenario": dict} | ALLOWANCES | SIGNAL_FILE | hints_in("shared/run")
EVALUATE = hints_in("evaluate") | _COMMON
TRAIN = hints_in("train") | _COMMON
