"""A key is declared once, in its file of conf/. The comments around it give its meaning and its type:

    ## A section of --help and of the reference | its-page.md
    #: What the key means, in whole sentences.
    batch_size: null # type: int

A type joins `int`, `float`, `str`, `bool`, `dict`, `list[...]` and literal words with `|`. Without one, the key has the
type of its default. Keys under `scenario.`, `fronthaul.` and the like have the types of the class that takes them.
"""

import operator
import re
from collections.abc import Iterator
from functools import cache, reduce
from pathlib import Path
from typing import Any, Literal, NamedTuple

import yaml

_TYPES = {kind.__name__: kind for kind in (int, float, str, bool, dict, list)}
_KEY = re.compile(r"(?P<indent> *)(?:- )?(?P<name>\w+):(?P<default>.*?)(?: # type: (?P<type>.*))?")


class Key(NamedTuple):
    name: str
    hint: Any
    meaning: str
    section: str
    page: str


def _hint(text: str) -> Any:
    options = re.split(r" \| (?![^[]*])", text)
    if len(options) > 1:
        return reduce(operator.or_, map(_hint, options))
    if items := re.fullmatch(r"list\[(.*)]", text):
        return list.__class_getitem__(_hint(items[1]))
    return _TYPES.get(text, Literal[text])


def _hint_of(line: re.Match[str]) -> Any:
    if not line["default"].partition("#")[0].strip():
        return dict
    default = yaml.safe_load(line["default"])
    stated = _hint(line["type"]) if line["type"] else type(default)
    return stated | None if default is None else stated


def _keys(lines: list[str]) -> Iterator[Key]:
    group, section, page, meaning = "", "", "", []
    for line in lines:
        mark, _, comment = line.strip().partition(" ")
        if mark == "##":
            section, _, page = comment.partition(" | ")
        elif mark == "#:":
            meaning.append(comment)
        elif found := _KEY.fullmatch(line):
            group = group if found["indent"] else found["name"]
            name = f"{group}.{found['name']}" if found["indent"] else group
            if name != "defaults" and group != "hydra":
                yield Key(name.removeprefix("defaults."), _hint_of(found), " ".join(meaning), section, page)
            meaning = []


@cache
def keys_of(path: Path) -> list[Key]:
    """Every key of the file, in its order."""
    return list(_keys(path.read_text(encoding="utf-8").splitlines()))
