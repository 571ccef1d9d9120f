"""Results as TensorBoard curves."""

from contextlib import suppress
from pathlib import Path

from torch.utils.tensorboard import SummaryWriter

from cadtorch._core.files import writing
from cadtorch._tools.evaluation.columns import flat
from cadtorch._tools.report.results import Results

_SCALARS = ("aer", "p_miss", "p_false_alarm", "equal_error_rate", "p_error", "nmse", "seconds_per_scene")
"""The columns whose names start so."""


def write_events(results: Results, folder: Path) -> None:
    """The step is the swept value if all values are whole numbers, and otherwise the point's index."""
    for stale in folder.glob("events.out.tfevents.*.cadtorch"):
        with suppress(PermissionError):  # on Windows, while TensorBoard reads it
            stale.unlink()
    values = [row.get(results.sweep or "", 0) for row in results.rows]
    whole = all(isinstance(value, int | float) and value % 1 == 0 for value in values)
    points = list(dict.fromkeys(map(str, values)))
    with (
        writing(f"the TensorBoard events in {folder}"),
        SummaryWriter(str(folder), filename_suffix=".cadtorch") as writer,
    ):
        for row, curves, value in zip(results.rows, results.curves, values, strict=True):
            step = int(value) if whole else points.index(str(value))
            tag = row["label"] + (f", {results.family}={row[results.family]}" if results.family else "")
            for name, number in flat(row).items():
                if name.startswith(_SCALARS) and isinstance(number, int | float):
                    writer.add_scalar(f"{name}/{tag}", number, step)
            if not results.sweep:
                for iteration, aer in enumerate(curves.get("aer_by_iteration", []), 1):
                    writer.add_scalar(f"aer_by_iteration/{row['label']}", aer, iteration)
