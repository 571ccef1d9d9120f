"""Which figures a run's results allow. All are drawn from saved results alone."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser

from cadtorch._core.errors import InputError, check_choice
from cadtorch._tools.evaluation.columns import flat
from cadtorch._tools.evaluation.rows import Measured
from cadtorch._tools.report import curve_plots
from cadtorch._tools.report.frontier_plot import frontier_plot, search_plot
from cadtorch._tools.report.names import FigureOptions
from cadtorch._tools.report.rate_plots import is_number, ranking_plot, sweep_plot
from cadtorch._tools.report.style import NothingToDrawError, finish, literal, new_axes, save, styled
from cadtorch._tools.report.table import remarks

__all__ = ["draw_each", "figures", "finish", "first_figure", "literal", "new_axes", "save"]

_CURVES = {
    "bregman": ("bregman", curve_plots.bregman_plot),
    "roc": ("roc", curve_plots.roc_plot),
    "aer_vs_iteration": ("aer_by_iteration", curve_plots.iteration_plot),
    "reliability": ("reliability", curve_plots.reliability_plot),
}
"""Each figure's name, with the curve that it shows."""
_BYTES = "fronthaul_bytes_per_scene"
_SETS_THE_BYTES = ("fronthaul.bits", "fronthaul.keep", "fronthaul.budget_kb")
Drawing = tuple[str, Callable[[], Figure]]
Drawings = Iterator[Drawing]


def _nothing(reason: str) -> Figure:
    raise NothingToDrawError(reason)


def _check_text(options: FigureOptions) -> None:
    for text in filter(None, [options.x_label, options.y_label, *(options.labels or {}).values()]):
        try:
            MathTextParser("path").parse(str(text))
        except ValueError:
            raise InputError(f"The maths between the $ signs in '{text}' cannot be drawn.") from None


def check_options(results: Measured, options: FigureOptions) -> None:
    """Raise if the options name what these results do not have."""
    rows = [flat(row) for row in results.rows]
    numeric = {key for row in rows for key, value in row.items() if value is None or is_number(value)}
    if options.y:
        check_choice("figure.y", options.y, numeric | (set() if results.sweep else _CURVES.keys()))
    if options.x:
        check_choice("figure.x", options.x, numeric | set(results.swept))
    if options.panels and not results.family:
        raise InputError("figure.panels needs a sweep over two keys.")
    if options.highlight is not None:
        check_choice("figure.highlight", options.highlight, {row["label"] for row in rows})
    _check_text(options)


def _over_columns(results: Measured, options: FigureOptions, metric: str) -> Drawings:
    key = options.x or results.sweep
    rows = [row for row in map(flat, results.rows) if row.get(metric) is not None]
    rows = [row for row in rows if not options.x or row.get(options.x) is not None]
    if not rows:
        yield metric, partial(_nothing, " ".join([f"These results hold no {metric} to draw.", *remarks(results)]))
        return
    if key is None:
        yield metric, partial(ranking_plot, rows, metric, options)
        return
    family = results.sweep if key == results.family else results.family
    short = "bytes" if key == _BYTES else re.sub(r"\W", "_", key.rpartition(".")[2])
    yield f"{metric}_vs_{short}", partial(sweep_plot, rows, metric, key, family, options)
    if key in _SETS_THE_BYTES and (sending := [row for row in rows if row[_BYTES]]):
        yield f"{metric}_vs_bytes", partial(sweep_plot, sending, metric, _BYTES, family, replace(options, x_label=None))


def _over_curves(results: Measured, options: FigureOptions, names: list[str]) -> Drawings:
    for name in names:
        key, draw = _CURVES[name]
        if curves := [(row, each[key]) for row, each in zip(results.rows, results.curves, strict=True) if key in each]:
            yield name, partial(draw, curves, options)
            options = replace(options, x_label=None, y_label=None)


def _drawings(results: Measured, options: FigureOptions) -> Drawings:
    """The one that the options ask for comes first, or else the most telling. Only it takes their axis names."""
    rest, metric = replace(options, x_label=None, y_label=None), results.metric
    if options.y in _CURVES:
        missing = options.y, partial(_nothing, f"These results hold no {options.y} to draw.")
        yield next(_over_curves(results, options, [options.y]), missing)
    elif metric == "frontier_value" and options.y in (None, metric, "required_ebn0_db"):
        over_sweep = partial(frontier_plot, results.rows, results.sweep or "", options)
        yield "frontier", over_sweep if results.sweep else partial(search_plot, results.rows, results.curves, options)
    elif options.y or (metric and (options.x or results.sweep)):
        yield from _over_columns(results, options, options.y or metric or "")
    elif metric:
        yield from _over_curves(results, options, list(_CURVES))
        if len(results.rows) > 1 or metric == "p_error":
            yield from _over_columns(results, options if metric == "p_error" else rest, metric)


def figures(results: Measured, options: FigureOptions | None = None) -> Drawings:
    """The name of every figure that suits these results, with the call that draws it."""
    options = (options or FigureOptions()).with_checkpoints_numbered(results.rows)
    check_options(results, options)
    return ((name, styled()(draw)) for name, draw in _drawings(results, options))


def draw_each(drawings: Iterable[Drawing], use: Callable[[str, Figure], object], say: Callable[[str], None]) -> None:
    """Hand each figure to `use`, which renders it. One that fails is left out and reported, and the others follow."""
    for name, draw in drawings:
        try:
            use(name, draw())
        except NothingToDrawError as reason:
            say(f"Note: the figure {name} is left out. {reason}")
        except Exception as error:  # whatever Matplotlib raises must not end a run whose results are saved
            say(f"Warning: the figure {name} could not be drawn ({type(error).__name__}: {error}).")


def save_each(drawings: Iterable[Drawing], folder: Path, say: Callable[[str], None]) -> list[Path]:
    """As PDF and PNG. Returns the PNG files."""
    pictures: list[Path] = []
    draw_each(drawings, lambda name, figure: pictures.append(save(figure, folder, name)), say)
    return pictures


def first_figure(results: Measured, options: FigureOptions) -> Figure:
    for _, draw in figures(results, options):
        return draw()
    raise InputError("There are no error rates to draw, as these scenes have no truth: give the Scene its `active`.")
