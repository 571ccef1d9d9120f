"""The reference's tables of keys, from the comments and the defaults in conf/."""

import itertools
from collections.abc import Iterator

from cadtorch._cli.config.keys import CHOICES, described, keys_in, typed
from cadtorch._cli.config.schema import defaults_of
from cadtorch._engine.runtime.combinations import CLASHES
from docs.generate.tables import Table, markdown


def commands(*names: str) -> Iterator[str]:
    """The keys that just these of the two commands have, with a table for each section."""
    defaults = {
        command: dict.fromkeys(CHOICES) | dict(keys_in(defaults_of(command))) for command in ("evaluate", "train")
    }
    own = {
        name: key
        for name, key in described().items()
        if {command for command in defaults if name in defaults[command]} == set(names)
    }
    for (section, page), keys in itertools.groupby(own.items(), lambda item: (item[1].section, item[1].page)):
        yield from [f"### {section}", ""] + [f"[{page}]({page}) explains these keys.", ""] * bool(page)
        rows = [
            [f"`{name}`", "" if name in CHOICES else f"`{typed(defaults[names[0]][name])}`", key.meaning]
            for name, key in keys
        ]
        yield from markdown(iter([["Key", "Default", "Meaning"], *rows]))


def scenario_keys() -> Table:
    yield ["Key", "Meaning"]
    for name, key in described().items():
        if name.startswith("scenario."):
            yield [f"`{name.removeprefix('scenario.')}`", key.meaning]


def combinations() -> Table:
    yield ["This", "does not go with"]
    for first in dict.fromkeys(clash.first for clash in CLASHES):
        yield [first[0].upper() + first[1:], "; ".join(clash.second for clash in CLASHES if clash.first == first)]
