"""python -m benchmarks [device=cuda] [only=PART,PART] [against=OTHER_CHECKOUT] [page=docs/results/benchmark.txt]"""

import importlib
import os
import sys
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import torch

from benchmarks import page
from benchmarks.against import AGAINST, shares
from benchmarks.measure import Figure
from cadtorch._cli.factories.machine import device_of
from cadtorch._cli.run.launch import keep_freed_memory
from cadtorch._core import fusion
from cadtorch._core.errors import InputError, check_choice

PARTS = (
    *("iteration", "compiled", "training", "compiled_training", "evaluation", "race", "growth", "fourier"),
    *("signatures", "spatial", "recordings", "coded", "sharing"),
)
"""Each is a module with a function of its name. It is imported only to be run, since `race` needs Numba."""


def _figures(part: str, device: torch.device) -> Iterator[Figure]:
    yield from getattr(importlib.import_module(f"benchmarks.{part}"), part)(device)


def _line(figure: Figure) -> str:
    target = f"≥ {figure.at_least}" if figure.at_most is None else f"≤ {figure.at_most}"
    bound = "" if figure.met is None else f"{target}, {'met' if figure.met else 'missed'}"
    return f"{page.row(figure)} {bound} |"


def main() -> None:
    options = dict(argument.partition("=")[::2] for argument in sys.argv[1:])
    for key in options:
        check_choice("An option", key, ("device", "only", "against", "page"))
    known = {part: partial(_figures, part) for part in PARTS}
    known |= {"against": partial(shares, Path(options["against"]))} if "against" in options else {}
    device, parts = device_of(options.get("device", "cpu")), options.get("only", ",".join(known)).split(",")
    for part in parts:
        check_choice("only", part, known)
    if "page" in options and not page.has_table(Path(options["page"])):
        raise InputError(f"{options['page']} has no table of figures, as docs/results/benchmark.txt has.")
    keep_freed_memory()
    os.environ.pop(fusion.VARIABLE, None)  # only the rows that say so are compiled
    print(f"{page.machine(device)}\n\n| Measure | Result | Detail | Target |\n|---|---|---|---|")
    figures, durations = [], []
    for part in parts:
        start = time.perf_counter()
        for figure in known[part](device):
            print(_line(figure), flush=True)
            figures.append(figure)
        durations.append(f"{part} {time.perf_counter() - start:.0f}")
    print(f"\nSeconds taken: {', '.join(durations)}")
    if "page" in options:
        kept = [each for each in figures if not each.what.startswith(AGAINST)]  # the manual has today's figures alone
        page.write(Path(options["page"]), kept, device, keep_others="only" in options)


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(f"Error: {error}")
