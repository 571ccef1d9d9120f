"""The results of a run, and their files: results.json, results.csv and results.tex."""

import json
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from cadtorch._core.errors import InputError, check_choice, check_format
from cadtorch._core.files import write_csv, write_text
from cadtorch._tools.evaluation.columns import Row, flat
from cadtorch._tools.evaluation.rows import Measured, paired_difference, warnings_in
from cadtorch._tools.report import table
from cadtorch._tools.report.latex import as_latex
from cadtorch._tools.report.names import FigureOptions

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 2
"""Format 1 has one swept key at most, and fewer columns."""


def _csv_cells(row: Row) -> Row:
    """An interval becomes two columns."""
    cells = {}
    for name, value in flat(row).items():
        if name.endswith("_interval"):
            cells[f"{name}_low"], cells[f"{name}_high"] = value or (None, None)
        elif name == "warnings":
            cells[name] = " ".join(value)
        else:
            cells[name] = json.dumps(value) if isinstance(value, list | dict) else value
    return cells


def _frontier_entry(row: Row, swept: list[str]) -> Row:
    found = {name.removeprefix("frontier_"): value for name, value in row.items() if name.startswith("frontier_")}
    return {name: row[name] for name in ("detector", "label", *swept)} | found


def _as_any_frontier(row: Row) -> Row:
    """The `frontier_` columns of a search for the Eb/N0, from a release that had no other search."""
    found = {"key": "scenario.ebn0_db", "metric": "p_error", "target": row["target_p_error"]}
    found |= {"value": row["required_ebn0_db"], "value_interval": row["required_ebn0_db_interval"]}
    return {f"frontier_{name}": value for name, value in found.items()}


class Results(Measured):
    """What `compare` returns and evaluate.py saves. It prints as a table, also in a notebook.

    Attributes:
        rows: a dictionary for each detector and point of the sweep, as in results.json.
        curves: beside each row, what its plots need.
        sweep: the swept key, if any.
        command: the command that made them.
        family: the second swept key, if any.
    """

    def __repr__(self) -> str:
        return table.as_text(self)

    def _repr_html_(self) -> str:
        return table.as_html(self)

    def plot(
        self,
        y: str | None = None,
        x: str | None = None,
        *,
        panels: bool = False,
        width_in: float | None = None,
        x_label: str | None = None,
        y_label: str | None = None,
        labels: Mapping[str, str] | None = None,
        highlight: str | None = None,
    ) -> "Figure":
        """A Matplotlib figure, sized for a journal's column. By default the error rate over the sweep, or the ROC.

        Args:
            y: a numeric column of the rows, such as `aer_best_blind` or `p_miss_at_0.001`; or, without a sweep, `roc`,
                `aer_vs_iteration` or `reliability`.
            x: a column in place of the swept key, such as `fronthaul_bytes_per_scene`.
            panels: draw each value of the second swept key in a panel of its own.
            width_in: None is 3.5 inches, or 7.16 for panels.
            x_label: your own name for that axis; $...$ is maths.
            y_label: the same.
            labels: your own text for detectors' labels and for swept values.
            highlight: the label of the detector that stands out.
        """
        from cadtorch._tools.report import plots  # Matplotlib is slow to import

        options = FigureOptions(y, x, panels, width_in, x_label, y_label, dict(labels or {}), highlight)
        return plots.first_figure(self, options)

    def difference(self, first: str, second: str, metric: str = "aer") -> list[Row]:
        """The `metric` of the detector labelled `first` less that of `second`, which ran on the same scenes.

        Returns a dictionary for each point of the sweep, with the swept values, `difference` and its 95 % `interval`.
        """
        points: dict[str, dict[str, int]] = {}
        for index, row in enumerate(self.rows):
            points.setdefault(str([row[key] for key in self.swept]), {})[row["label"]] = index
        differences = []
        for point in points.values():
            for label in (first, second):
                check_choice("A detector's label", label, point)
            rows, curves = ([each[point[first]], each[point[second]]] for each in (self.rows, self.curves))
            if not (found := paired_difference(rows, curves, metric)):
                known = ", ".join(curves[0].get("contrasts", ())) or "none"
                raise InputError(f"These results hold no paired difference of {metric}. They hold: {known}.")
            where = {key: rows[0][key] for key in self.swept}
            differences.append(where | {"difference": found.value, "interval": found.interval})
        return differences

    def write(self, folder: Path) -> None:
        """results.json and results.csv, as a run keeps them up to date."""
        content: Row = {"format": FORMAT, "command": self.command, "sweep": self.sweep, "family": self.family}
        if self.metric == "frontier_value":
            content["frontier"] = [_frontier_entry(row, self.swept) for row in self.rows]
        text = json.dumps(content | {"results": self.rows}, indent=1, allow_nan=False, default=str)
        write_text(folder / "results.json", f'{text[:-2]},\n "curves": {json.dumps(self.curves)}\n}}\n')
        cells = [_csv_cells(row) for row in self.rows]
        header = list(dict.fromkeys(name for row in cells for name in row))
        write_csv(folder / "results.csv", header, ([row.get(name) for name in header] for row in cells))

    def publish(self, folder: Path, options: FigureOptions, say: Callable[[str], None] = warnings.warn) -> list[Path]:
        """results.tex, and every figure as PDF and PNG. Returns the PNG files; `say` is told of any left out."""
        from cadtorch._tools.report import plots

        if self.metric:
            write_text(folder / "results.tex", as_latex(self, options))
        return plots.save_each(plots.figures(self, options), folder, say)

    def save(self, folder: str | Path, **figure: Any) -> Path:
        """Write results.json, results.csv, results.tex and the figures. `figure` takes the arguments of `plot`.

        A folder that evaluate.py or train.py wrote is refused. Returns the folder.
        """
        path, options = Path(folder).expanduser(), FigureOptions(**figure)
        if (path / "run.json").exists() or path.is_file():
            raise InputError(f"{path} holds another run, or is a file. Nothing was changed; choose another folder.")
        path.mkdir(parents=True, exist_ok=True)
        self.write(path)
        self.publish(path, options)
        return path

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
        curves = content.get("curves", [{}] * len(rows))
        results = cls(rows, curves, content.get("sweep"), content.get("command", ""), content.get("family"))
        for row in rows:  # format 1 left these to be found from the other columns
            row.setdefault("warnings", list(warnings_in(row, results.swept)))
            if "required_ebn0_db" in row:
                row |= _as_any_frontier(row)
        return results

    @classmethod
    def overlay(cls, locations: list[str]) -> Self:
        """Several saved runs as one. A label that two of them use gets its folder's name."""
        runs = [cls.load(location) for location in locations]
        if len(sweeps := {" and ".join(run.swept) or "none" for run in runs}) > 1:
            raise InputError(f"These runs vary different keys, so they share no axis: {', '.join(sorted(sweeps))}.")
        if len({"p_error" in row for run in runs for row in run.rows}) > 1:
            raise InputError("Sourced and unsourced runs measure different things, and cannot share a plot.")
        labels = [{row["label"] for row in run.rows} for run in runs]
        paths = [Path(location).resolve() for location in locations]
        names = [
            path.name if path.is_dir() else path.parent.name if path.stem == "results" else path.stem for path in paths
        ]
        merged = cls(sweep=runs[0].sweep, family=runs[0].family)
        for index, (run, name) in enumerate(zip(runs, names, strict=True)):
            name = name if names.count(name) == 1 else f"{name} {index + 1}"
            for row in run.rows:
                shared = sum(row["label"] in each for each in labels) > 1
                if len(runs) > 1:  # a difference is from the first detector of its own run
                    row = {key: value for key, value in row.items() if not key.startswith("aer_difference")}
                merged.rows.append(row | {"label": f"{row['label']} ({name})"} if shared else row)
            merged.curves += [each | {"contrasts": {}} for each in run.curves]  # two runs need not share scenes
        return merged
