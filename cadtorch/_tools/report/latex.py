"""Results as a LaTeX table. It needs the booktabs package."""

import re
from collections.abc import Sequence

from cadtorch._tools.evaluation.rows import Row, flat, knowledge_used
from cadtorch._tools.report.names import detector_name, quantity_name
from cadtorch._tools.report.options import FigureOptions

FIRST_LINE = r"% Needs \usepackage{booktabs}."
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
    digits, _, power = f"{value:.3g}".partition("e")
    return rf"${digits} \cdot 10^{{{int(power)}}}$" if power else f"${digits}$"


def _cells(row: Row, swept: Sequence[str], metric: str, options: FigureOptions) -> list[str]:
    def named(name: object, usual: object) -> str:
        own = options.own_text(name)
        return _with_maths(own) if own else _number(usual) if type(usual) is float else escaped(usual)

    interval = row.get(f"{metric}_interval")
    return [
        *(named(row[key], row[key]) for key in swept),
        named(row["label"], detector_name(row)),
        knowledge_used(row, metric),
        _number(row.get(metric)),
        " to ".join(map(_number, interval)) if interval else "--",
    ]


def as_latex(rows: Sequence[Row], swept: Sequence[str], headline: str, options: FigureOptions) -> str:
    """The metric that the figure shows, with its interval and the side knowledge that it used."""
    rows = [flat(row) for row in rows]
    metric = options.y if options.y and any(options.y in row for row in rows) else headline
    heads = [*map(quantity_name, swept), "Detector", "Knows", quantity_name(metric), "95 % interval"]
    lines = [
        rf"\begin{{tabular}}{{{'l' * (len(swept) + 2)}rr}}",
        r"\toprule",
        " & ".join(map(_with_maths, heads)) + r" \\",
    ]
    point = None
    for row in rows:
        if point != (point := [row[key] for key in swept]):
            lines.append(r"\midrule")
        lines.append(" & ".join(_cells(row, swept, metric, options)) + r" \\")
    return "\n".join([FIRST_LINE, *lines, r"\bottomrule", r"\end{tabular}", ""])
