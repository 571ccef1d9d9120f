"""What the terminal shows."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from rich import box
from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from cadtorch._cli.run.folder import refuse_to_replace
from cadtorch._cli.run.launch import Job
from cadtorch._tools.evaluation.montecarlo import MonteCarlo
from cadtorch._tools.report import plots
from cadtorch._tools.report.events import write_events
from cadtorch._tools.report.latex import FIRST_LINE
from cadtorch._tools.report.names import FigureOptions
from cadtorch._tools.report.network_map import network_map
from cadtorch._tools.report.results import Results
from cadtorch._tools.report.style import MADE_BY
from cadtorch._tools.report.table import WIDTH, remarks, table_lines


class Display:
    def __init__(self, quiet: bool = False, figure: FigureOptions | None = None) -> None:
        self.console = Console(quiet=quiet, highlight=False, markup=False, emoji=False)
        if not self.console.is_terminal:
            self.console.width = WIDTH
        self.figure = figure or FigureOptions()
        self._said: set[str] = set()

    def say(self, *lines: str) -> None:
        """Each line once, however many sweep points have it to say."""
        for line in lines:
            if line not in self._said:
                self._said.add(line)
                self.console.print(line, soft_wrap=True, style="yellow" if line.startswith("Warning") else None)

    def table(self, heads: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
        """A first column of text, and then numbers."""
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for index, head in enumerate(heads):
            table.add_column(head, justify="right" if index else "left")
        for row in rows:
            table.add_row(*row)
        self.console.print(table)

    def _table(self, results: Results) -> str:
        return "\n".join(table_lines(results, self.console.width, self.figure.y))

    def follow(
        self, steps: Iterable[tuple[Results, float]], job: Job, folder: Path, resumes: bool, saves: bool = False
    ) -> tuple[Results, bool]:
        """Show results as they grow, with the share that is done. Returns the last, and whether the run finished."""
        if resumes:
            self.say(f"Going on with the run in {folder}.")
        results = Results()
        try:
            with Live(ProgressBar(1.0, width=40), console=self.console, transient=True, auto_refresh=False) as live:
                live.refresh()
                for results, share in steps:
                    if saves:
                        results.write(folder)
                        plots.check_options(results, self.figure)  # a slip ends the run now, with its work kept
                    if self.console.is_terminal:
                        newest = replace(results, rows=results.rows[-max(self.console.height - 5, 1) :])
                        table = Text(self._table(newest), no_wrap=True)
                        live.update(Group(table, ProgressBar(1.0, share, width=40)), refresh=True)
        except KeyboardInterrupt:
            self.say(f"Interrupted. {job.how_to_go_on(folder)}")
            return results, False
        return results, True

    def map(self, driver: MonteCarlo, folder: Path) -> list[Path]:
        """Draw what the first detector finds in the first scene, where there is such a picture."""
        point, progress = driver.points[0], driver.progress[0]
        if progress is None or "map detected" not in progress.tallies[0].sums:
            return []
        scene, trial = point.draw("test", 0, 1), point.trials[0]
        draw = partial(network_map, scene, progress.tallies[0], trial.detector.graph(scene.observation), trial.label)
        return plots.save_each([("map", draw)], folder, self.say)

    def _foreign(self, results: Results, folder: Path) -> list[Path]:
        """The files that `report` would replace, and that cadtorch did not make."""
        names = [name for name, _ in plots.figures(results, self.figure)]
        marks = {folder / f"{name}.{suffix}": MADE_BY for name in names for suffix in ("png", "pdf")}
        marks[folder / "results.tex"] = FIRST_LINE
        return [path for path, mark in marks.items() if path.is_file() and mark.encode() not in path.read_bytes()]

    def report(self, results: Results, folder: Path, events: bool = True) -> list[Path]:
        """Print the table, and write the plots and TensorBoard events. Returns the plots."""
        if not (folder / "run.json").exists():  # a run's own folder was checked when the run took it
            refuse_to_replace(self._foreign(results, folder))
        self.console.print(self._table(results), soft_wrap=True)
        self.say(*remarks(results))
        if events:
            write_events(results, folder)
        return results.publish(folder, self.figure, self.say)

    def point_to(self, folder: Path, pictures: list[Path]) -> None:
        self.say(f"Results: {folder}")
        for picture in pictures:
            self.say(f"Plot: {picture}")
