"""What the terminal shows."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table

from cadtorch.report import plots
from cadtorch.report.events import write_events
from cadtorch.report.results import Results
from cadtorch.report.table import fitted_table, warnings_of


class Display:
    def __init__(self, quiet: bool = False) -> None:
        self.console = Console(quiet=quiet, highlight=False, markup=False, emoji=False)
        if not self.console.is_terminal:
            self.console.width = 240
        self._said: set[str] = set()

    def say(self, line: str) -> None:
        """Each line once, however many sweep points have it to say."""
        if line not in self._said:
            self._said.add(line)
            self.console.print(line, soft_wrap=True, style="yellow" if line.startswith("Warning") else None)

    def _table(self, results: Results) -> Table:
        roomy = self.console.options.update(width=1000)
        return fitted_table(
            results, lambda table: self.console.measure(table, options=roomy).maximum <= self.console.width
        )

    @contextmanager
    def live(self) -> Iterator[Callable[[Results, float], None]]:
        """Yields a call that shows the newest rows and the share of the work that is done."""
        with Live(console=self.console, transient=True, auto_refresh=False) as live:

            def update(results: Results, done: float) -> None:
                if self.console.is_terminal:
                    newest = Results(results.rows[-max(self.console.height - 5, 1) :], sweep=results.sweep)
                    live.update(Group(self._table(newest), ProgressBar(1.0, done, width=40)), refresh=True)

            update(Results(), 0)
            yield update

    def report(self, results: Results, folder: Path, events: bool = True) -> list[Path]:
        """Print the table, and write the plots and TensorBoard events. Returns the plots."""
        self.console.print(self._table(results))
        for warning in warnings_of(results):
            self.say(f"Warning: {warning}")
        if events:
            write_events(results, folder)
        return [plots.save(figure, folder, name) for name, figure in plots.figures(results)]

    def point_to(self, folder: Path, pictures: list[Path]) -> None:
        self.say(f"Results: {folder}")
        for picture in pictures:
            self.say(f"Plot: {picture}")
