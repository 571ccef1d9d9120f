"""results.json and results.csv."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from cadtorch.core.errors import InputError
from cadtorch.core.files import write_csv, write_text
from cadtorch.core.formats import check_format

FORMAT = 1


def _flat(row: dict[str, Any]) -> dict[str, Any]:
    """An interval becomes two columns."""
    flat = {}
    for name, value in row.items():
        if name.endswith("_interval"):
            flat[f"{name}_low"], flat[f"{name}_high"] = value
        else:
            flat[name] = json.dumps(value) if isinstance(value, list | dict) else value
    return flat


@dataclass
class Results:
    """A row per detector and sweep point. `curves` runs beside `rows`, and `sweep` names the varied column."""

    rows: list[dict[str, Any]] = field(default_factory=list)
    curves: list[dict[str, Any]] = field(default_factory=list)
    sweep: str | None = None
    command: str = ""

    def save(self, folder: Path) -> None:
        content = {"format": FORMAT, "command": self.command, "sweep": self.sweep, "results": self.rows}
        text = json.dumps(content, indent=1, allow_nan=False)
        write_text(folder / "results.json", f'{text[:-2]},\n "curves": {json.dumps(self.curves)}\n}}\n')
        flat = [_flat(row) for row in self.rows]
        header = list(dict.fromkeys(name for row in flat for name in row))
        write_csv(folder / "results.csv", header, ([row.get(name) for name in header] for row in flat))

    @classmethod
    def load(cls, location: str | Path) -> Self:
        """From a results.json, or the folder that holds one."""
        path = Path(location).expanduser()
        path = path / "results.json" if path.is_dir() else path
        if not path.is_file():
            raise InputError(f"There are no results at {path}.")
        try:
            content = json.loads(path.read_text(encoding="utf-8"))
            version, rows = content["format"], content["results"]
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path} is not a results.json that evaluate.py wrote.") from error
        check_format(path, version, FORMAT)
        return cls(rows, content.get("curves", [{}] * len(rows)), content.get("sweep"), content.get("command", ""))

    @classmethod
    def overlay(cls, locations: list[str]) -> Self:
        """Several saved runs as one. A label that two of them use gets its folder's name."""
        runs = [cls.load(location) for location in locations]
        if len(sweeps := {run.sweep for run in runs}) > 1:
            raise InputError(f"These runs vary different keys, so they share no axis: {', '.join(map(str, sweeps))}.")
        if len({"p_error" in row for run in runs for row in run.rows}) > 1:
            raise InputError("Sourced and unsourced runs measure different things, and cannot share a plot.")
        labels = [{row["label"] for row in run.rows} for run in runs]
        paths = [Path(location).resolve() for location in locations]
        names = [
            path.name if path.is_dir() else path.parent.name if path.stem == "results" else path.stem for path in paths
        ]
        merged = cls(sweep=runs[0].sweep)
        for index, (run, name) in enumerate(zip(runs, names, strict=True)):
            name = name if names.count(name) == 1 else f"{name} {index + 1}"
            for row in run.rows:
                shared = sum(row["label"] in each for each in labels) > 1
                merged.rows.append(row | {"label": f"{row['label']} ({name})"} if shared else row)
            merged.curves += run.curves
        return merged

    @property
    def metric(self) -> str | None:
        """The headline error rate, where the truth was known."""
        return next((name for name in ("aer", "p_error") if self.rows and name in self.rows[0]), None)
