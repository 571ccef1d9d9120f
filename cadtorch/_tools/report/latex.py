"""Results as a LaTeX table. It needs the booktabs package."""

import re
from collections.abc import Sequence

from cadtorch._tools.evaluation.columns import Row, flat
from cadtorch._tools.evaluation.rows import Measured, knowledge_used
from cadtorch._tools.report.names import FigureOptions, detector_name, frontier_name, quantity_name

FIRST_LINE = r"% Needs \usepackage{booktabs}."
_COSTS = {"parameters": ("Weights", 1), "flops": ("MFLOP", 1e6), "fronthaul_bytes_per_scene": ("kB", 1e3)}
"""Each column's head, and its unit."""
_COMMANDS = {
    "\\": "textbackslash",
    "~": "textasciitilde",
    "^": "textasciicircum",
    "<": "textless",
    ">": "textgreater",
    "|": "textbar",
}
_ESCAPES = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {sign: f"\\{command}{{}}" for sign, command in _COMMANDS.items()}
    | {sign: f"{{{sign}}}" for sign in "[]*`"}  # after a row's end, [ and * would be its options
)


def escaped(text: object) -> str:
    return re.sub("-(?=-)", "-{}", " ".join(str(text).split()).translate(_ESCAPES))


def _with_maths(text: str) -> str:
    """For our own names, and those that the user gave for figures."""
    parts = re.split(r"(\$[^$]+\$)", text)
    return " ".join(part if index % 2 else escaped(part) for index, part in enumerate(parts) if part.strip())


def _number(value: float | None) -> str:
    if value is None:
        return "--"
    if isinstance(value, int):
        return f"${value}$"
    digits, _, power = f"{value:.3g}".partition("e")
    return rf"${digits} \cdot 10^{{{int(power)}}}$" if power else f"${digits}$"


def _cells(row: Row, swept: Sequence[str], metric: str, costs: Sequence[str], options: FigureOptions) -> list[str]:
    def named(name: object, usual: object) -> str:
        own = options.own_text(name)
        return _with_maths(own) if own else _number(usual) if type(usual) is float else escaped(usual)

    def amount(key: str) -> str:
        value = None if row.get(key) is None else row[key] / _COSTS[key][1]
        return _number(value) if value is None or value < 1000 else f"${value:,.0f}$".replace(",", r"\,")

    name, interval = named(row["label"], detector_name(row)), row.get(f"{metric}_interval")
    return [
        *(named(row[key], row[key]) for key in swept),
        rf"\textbf{{{name}}}" if row["label"] == options.highlight else name,
        knowledge_used(row, metric),
        _number(row.get(metric)),
        " to ".join(map(_number, interval)) if interval else "--",
        *map(amount, costs),
    ]


def as_latex(results: Measured, options: FigureOptions) -> str:
    """The column that the figure shows, with its interval, the side knowledge that it used, and the cost of a scene."""
    rows, swept, metric = [flat(row) for row in results.rows], results.swept, results.drawn(options.y) or ""
    costs = [key for key in _COSTS if any(row.get(key) is not None for row in rows)]
    title = frontier_name(rows[0]) if metric == "frontier_value" else quantity_name(metric)
    heads = [
        *map(quantity_name, swept),
        "Detector",
        "Knows",
        title,
        "95 % interval",
        *(_COSTS[key][0] for key in costs),
    ]
    lines = [
        rf"\begin{{tabular}}{{{'l' * (len(swept) + 2)}{'r' * (len(costs) + 2)}}}",
        r"\toprule",
        " & ".join(map(_with_maths, heads)) + r" \\",
    ]
    point, options = None, options.with_checkpoints_numbered(rows)
    for row in rows:
        if point != (point := [row[key] for key in swept]):
            lines.append(r"\midrule")
        lines.append(" & ".join(_cells(row, swept, metric, costs, options)) + r" \\")
    return "\n".join([FIRST_LINE, *lines, r"\bottomrule", r"\end{tabular}", ""])
