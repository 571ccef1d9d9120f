"""Tables that stand in the pages between `<!-- table: KIND ARGUMENTS -->` and `<!-- end -->`."""

import re
import shlex
from collections.abc import Callable, Iterator
from pathlib import Path

from docs.generate import claims, reference, tables
from docs.generate.stored import DOCS

KINDS: dict[str, Callable[..., tables.Table]] = {
    "scenario_keys": reference.scenario_keys,
    "leaderboard": tables.leaderboard,
    "headline": tables.headline,
    "scenarios": tables.scenarios,
    "pivot": tables.pivot,
    "listing": tables.listing,
    "claims": claims.claims,
    "combinations": reference.combinations,
    "conformance": tables.conformance,
    "benchmark": tables.benchmark,
}
_BLOCK = re.compile(r"(<!-- table: (.*?) -->\n).*?(<!-- end -->)", re.DOTALL)


def _filled(block: re.Match[str]) -> str:
    kind, *arguments = shlex.split(block[2])
    lines = reference.commands(*arguments) if kind == "commands" else tables.markdown(KINDS[kind](*arguments))
    return "\n".join([block[1], *lines, block[3]])


def stale_pages() -> Iterator[tuple[Path, str]]:
    """Each page whose tables differ from their sources, with its text as it should be."""
    for page in [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]:
        text = page.read_text(encoding="utf-8")
        if (fresh := _BLOCK.sub(_filled, text)) != text:
            yield page, fresh
