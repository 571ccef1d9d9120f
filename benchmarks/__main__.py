"""python -m benchmarks [device=cuda] [only=iteration,training,race,growth,fourier,signatures]"""

import sys

import torch

from benchmarks.fourier import fourier
from benchmarks.growth import growth
from benchmarks.iteration import iteration, training
from benchmarks.measure import Figure
from benchmarks.race import race
from benchmarks.signatures import signatures
from cadtorch.cli.launch import keep_freed_memory
from cadtorch.cli.machine import device_of
from cadtorch.core.errors import InputError, check_choice

PARTS = {
    "iteration": iteration,
    "training": training,
    "race": race,
    "growth": growth,
    "fourier": fourier,
    "signatures": signatures,
}


def _line(figure: Figure) -> str:
    target = f"≥ {figure.at_least}" if figure.at_most is None else f"≤ {figure.at_most}"
    bound = "" if figure.met is None else f"{target}, {'met' if figure.met else 'missed'}"
    value = f"{figure.value:,.{2 if figure.value < 20 else 0}f} {figure.unit}"
    return f"| {figure.what} | {value} | {bound} | {figure.detail} |"


def main() -> None:
    options = dict(argument.partition("=")[::2] for argument in sys.argv[1:])
    for key in options:
        check_choice("An option", key, ("device", "only"))
    device, parts = device_of(options.get("device", "cpu")), options.get("only", ",".join(PARTS)).split(",")
    for part in parts:
        check_choice("only", part, PARTS)
    keep_freed_memory()
    where = torch.cuda.get_device_name(device) if device.type == "cuda" else f"{torch.get_num_threads()} CPU threads"
    print(f"torch {torch.__version__} on {where}\n\n| Measure | Result | Target | Detail |\n|---|---|---|---|")
    for part in parts:
        for figure in PARTS[part](device):
            print(_line(figure), flush=True)


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(f"Error: {error}")
