"""python -m benchmarks [device=cuda] [only=PART,PART] [against=OTHER_CHECKOUT] [page=docs/results/benchmark.txt]"""

import os
import sys
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import torch

from benchmarks import page
from benchmarks.against import speed_ups
from benchmarks.coded import coded
from benchmarks.evaluation import evaluation
from benchmarks.fourier import fourier
from benchmarks.growth import growth
from benchmarks.iteration import iteration
from benchmarks.measure import Figure
from benchmarks.race import race
from benchmarks.recordings import recordings
from benchmarks.sharing import sharing
from benchmarks.signatures import signatures
from benchmarks.spatial import spatial
from benchmarks.training import training
from cadtorch.cli.factories.machine import device_of
from cadtorch.cli.run.launch import keep_freed_memory
from cadtorch.core import fusion
from cadtorch.core.errors import InputError, check_choice

PARTS = {
    part.__name__: part
    for part in (
        iteration,
        training,
        evaluation,
        race,
        growth,
        fourier,
        signatures,
        spatial,
        recordings,
        coded,
        sharing,
    )
}


def _line(figure: Figure) -> str:
    target = f"≥ {figure.at_least}" if figure.at_most is None else f"≤ {figure.at_most}"
    bound = "" if figure.met is None else f"{target}, {'met' if figure.met else 'missed'}"
    return f"{page.row(figure)} {bound} |"


def _against(other: Path, device: torch.device) -> Iterator[Figure]:
    for name, here, there in speed_ups(other):
        yield Figure(f"Speed-up, {name}", there / here, "x", detail=f"{here:.3g} s against {there:.3g}")


def main() -> None:
    options = dict(argument.partition("=")[::2] for argument in sys.argv[1:])
    for key in options:
        check_choice("An option", key, ("device", "only", "against", "page"))
    known = PARTS | ({"against": partial(_against, Path(options["against"]))} if "against" in options else {})
    device, parts = device_of(options.get("device", "cpu")), options.get("only", ",".join(known)).split(",")
    for part in parts:
        check_choice("only", part, known)
    if "page" in options and not page.has_table(Path(options["page"])):
        raise InputError(f"{options['page']} has no table of figures, as docs/results/benchmark.txt has.")
    keep_freed_memory()
    os.environ.pop(fusion.VARIABLE, None)  # only the row that names it is compiled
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
        page.write(Path(options["page"]), figures, device, keep_others="only" in options)


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(f"Error: {error}")
