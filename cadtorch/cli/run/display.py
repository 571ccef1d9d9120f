"""What the terminal shows."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from rich import box
from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from cadtorch.report.events import write_events
from cadtorch.report.options import FigureOptions
from cadtorch.report.results import Results
from cadtorch.report.table import WIDTH, remarks, table_lines


class Display:
    def __init__(self, quiet: bool = False, figure: FigureOptions | None = None) -> None:
        self.console = Console(quiet=quiet, highlight=False, markup=False, emoji=False)
        if not self.console.is_terminal:
            self.console.width = WIDTH
        self.figure = figure or FigureOptions()
        self._said: set[str] = set()

    def say(self, line: str) -> None:
        """Each line once, however many sweep points have it to say."""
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
        return "\n".join(table_lines(results.rows, results.swept, self.console.width, self.figure.y))

    @contextmanager
    def live(self) -> Iterator[Callable[[Results, float], None]]:
        """Yields a call that shows the newest rows and the share of the work that is done."""
        with Live(console=self.console, transient=True, auto_refresh=False) as live:

            def update(results: Results, done: float) -> None:
                if self.console.is_terminal:
                    newest = replace(results, rows=results.rows[-max(self.console.height - 5, 1) :])
                    live.update(
                        Group(Text(self._table(newest), no_wrap=True), ProgressBar(1.0, done, width=40)), refresh=True
                    )

            update(Results(), 0)
            yield update

    def report(self, results: Results, folder: Path, events: bool = True) -> list[Path]:
        """Print the table, and write the plots and TensorBoard events. Returns the plots."""
        self.console.print(self._table(results), soft_wrap=True)
        for line in remarks(results.rows):
            self.say(line)
        if events:
            write_events(results, folder)
        return results.publish(folder, self.figure, self.say)

    def point_to(self, folder: Path, pictures: list[Path]) -> None:
        self.say(f"Results: {folder}")
        for picture in pictures:
            self.say(f"Plot: {picture}")
