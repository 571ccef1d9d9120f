"""The table of figures, as it is printed and as docs/results/benchmark.txt holds it."""

import platform
from collections.abc import Iterable
from pathlib import Path

import torch

from benchmarks.measure import Figure

_START, _END = "<!-- figures: make bench page=docs/results/benchmark.txt -->\n", "<!-- end of figures -->"
_HEAD = ["| Measure | Result | Detail |", "|---|---|---|"]


def machine(device: torch.device) -> str:
    """What the figures were measured on."""
    if device.type == "cuda":
        return f"PyTorch {torch.__version__} on {torch.cuda.get_device_name(device)}"
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.is_file() else []
    name = next((line.partition(": ")[2] for line in lines if line.startswith("model name")), platform.machine())
    vectors = torch.backends.cpu.get_cpu_capability()
    return f"PyTorch {torch.__version__} on {name}, with {vectors} and {torch.get_num_threads()} threads"


def row(figure: Figure) -> str:
    decimals = 2 if figure.value < 20 else 0
    return f"| {figure.what} | {f'{figure.value:,.{decimals}f} {figure.unit}'.strip()} | {figure.detail} |"


def has_table(page: Path) -> bool:
    return page.is_file() and all(mark in page.read_text(encoding="utf-8") for mark in (_START, _END))


def write(page: Path, figures: Iterable[Figure], device: torch.device, *, keep_others: bool) -> None:
    """Put these figures in the page's table, in place of those with the same names or of all."""
    before, _, rest = page.read_text(encoding="utf-8").partition(_START)
    table, _, after = rest.partition(_END)
    old = [line for line in table.splitlines() if keep_others and line.startswith("|") and line not in _HEAD]
    rows = {line.split(" | ")[0]: line for line in (*old, *map(row, figures))}
    lines = [before + _START, f"Measured with {machine(device)}.", "", *_HEAD, *rows.values(), "", _END + after]
    page.write_text("\n".join(lines), encoding="utf-8")
