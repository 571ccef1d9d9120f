"""Which axis is which. Sizes must agree across all variables; where that leaves two readings, the user is asked."""

import itertools
import math
from collections.abc import Mapping

from cadtorch._core.errors import InputError
from cadtorch.io.containers.variables import Variable
from cadtorch.io.signals.axes import (
    DOCUMENTED,
    LAYOUTS,
    RESHAPED,
    SIGNALS,
    SQUARE_AXES,
    Facts,
    Reading,
    Sizes,
    Stated,
    readings_of,
    show,
)

Joint = tuple[dict[str, Reading], Sizes]
"""A reading of each variable, and the sizes that they give together."""


class Misfit(InputError):
    """No reading fits. Where several do, the error is a plain `InputError`."""


def _agree(first: Sizes, second: Sizes) -> bool:
    return all(first[axis] == second[axis] for axis in first.keys() & second.keys())


def _tied(mine: Reading, other: Reading) -> bool:
    """Whether `other` differs from the documented reading only because the pilot, AP or device count is met twice."""
    swapped = {axis for pair in zip(mine.axes, other.axes, strict=True) if pair[0] != pair[1] for axis in pair}
    return other.rank < RESHAPED and ("pilot" in swapped or (mine.sizes == other.sizes and bool(swapped)))


def _longer(options: list[Reading], sizes: Sizes) -> Reading | None:
    """The likeliest reading of a signal whose only fault is that it has more rows than the pilots."""
    longer = [
        each
        for each in options
        if each.sub_slots == 1
        and each.sizes["pilot"] > sizes["pilot"]
        and _agree(sizes, each.sizes | {"pilot": sizes["pilot"]})
    ]
    return min(longer, key=lambda each: (each.rank, each.sizes["pilot"]), default=None)


def _rows_hint(variable: Variable, options: list[Reading], sizes: Sizes) -> str:
    """How a signal whose rows are not the pilots' could still fit them."""
    length = sizes["pilot"]
    hint = ""
    if longer := _longer(options, sizes):
        rows = max(each.sizes["pilot"] for each in options if each.axes == longer.axes)
        if rows % length == 0:
            hint = f" If it stacks {rows // length} sub-slots of a frame, give parity_bits or scenario=unsourced."
        else:
            hint = f" If it runs on for {rows - length} row(s) to catch late pilots, set max_delay={rows - length}."
        hint += f" If data follow the pilot, raise data_symbols by {rows - length}."
    if any(min(pair) > 1 and math.prod(pair) == length for pair in itertools.pairwise(variable.shape)):
        hint += " For a resource grid, name its axes symbol and subcarrier."
    return hint


def _late_instead(options: list[Reading], sizes: Sizes) -> str:
    """Another axis may have the pilots' length by chance, and hide that a signal in the documented order runs on."""
    longer = _longer(options, {"pilot": sizes["pilot"], "ap": sizes["ap"]})
    extra = longer.sizes["pilot"] - sizes["pilot"] if longer and longer.rank == DOCUMENTED else math.inf
    return f" If it is in the documented order and runs on, set max_delay={extra}." if extra < sizes["pilot"] else ""


def _consistent(variables: Mapping[str, Variable], stated: Stated, facts: Facts) -> tuple[list[Joint], list[Reading]]:
    """Every choice of readings in which all sizes agree; and all readings of the signal, whether they agree or not."""
    others = [variables[name].shape for name in ("gains", "gains_db", "ap_positions") if name in variables]
    ap_counts = {facts.aps} if facts.aps else {size for shape in others for size in shape if size > 1}
    joint: list[Joint] = [({}, {"ap": facts.aps} if facts.aps else {})]
    signals: list[Reading] = []
    for name in filter(variables.__contains__, LAYOUTS):
        variable, axes, before = variables[name], stated.get(name), joint
        options = readings_of(name, variable, axes, ap_counts, facts)
        signals = options if name in SIGNALS else signals
        joint = [
            (chosen | {name: each}, sizes | each.sizes)
            for chosen, sizes in before
            for each in options
            if _agree(sizes, each.sizes)
        ]
        if not joint:
            chosen, sizes = min(before, key=lambda each: sum(reading.rank for reading in each[0].values()))
            earlier = [str(variables[other]) for other in chosen] + ([f"{facts.aps} aps"] if facts.aps else [])
            misfit = f"as {show(axes)} does not fit" if axes else "in no order fits"
            message = (
                f"{variable.source} has shape {list(variable.shape)}, which {misfit} "
                f"{', '.join(earlier) or 'its role'}. {name} is {show(LAYOUTS[name])}; "
                f"axes.{name} states another order."
            )
            if facts.data_symbols and name == "y":
                message += f" With data_symbols={facts.data_symbols}, it needs that many more rows than the pilots."
            raise Misfit(message + (_rows_hint(variable, options, sizes) if name in SIGNALS else ""))
    return joint, signals


def resolve(variables: Mapping[str, Variable], stated: Stated, facts: Facts, notes: list[str]) -> Joint:
    """A reading of each variable, and the sizes that they agree on.

    The documented order wins wherever it fits, unless two equal sizes make another order fit as well and the variable's
    name does not show that the file follows the documentation.
    """
    joint, signals = _consistent(variables, stated, facts)
    for name in joint[0][0]:
        variable, options = variables[name], [chosen[name] for chosen, _ in joint]
        least = min(each.rank for each in options)
        rivals = best = [each for each in options if each.rank == least]
        if least == DOCUMENTED and not stated.get(name):
            tied = [each for each in options if _tied(best[0], each)]
            other_sizes = any(each.sizes != best[0].sizes for each in tied)
            if variable.source != name or (facts.matlab and name == "y" and other_sizes):
                rivals = best + tied
            elif tied:
                notes.append(f"{variable} is read in the documented order, {show(best[0].axes)}.")
        if len(orders := sorted({show(each.axes) for each in rivals})) > 1:
            raise InputError(
                f"{variable.source} has shape {list(variable.shape)}, and its sizes do not tell its axes apart. "
                f"State the order: {' or '.join(f'axes.{name}={order}' for order in orders)}."
            )
        if least != DOCUMENTED:
            late = _late_instead(signals, joint[0][1]) if variable.source == name in SIGNALS else ""
            rows = " Rows come before columns; a transposed covariance would be its conjugate."
            notes.append(f"{variable} is read as {orders[0]}.{late}{rows if name in SQUARE_AXES else ''}")
        if best[0].sub_slots > 1:
            notes.append(f"{variable.source} is read as frames whose {best[0].sub_slots} sub-slots follow each other.")
        joint = [(chosen, sizes) for chosen, sizes in joint if chosen[name] in best]
    if len({sizes["ap"] for _, sizes in joint}) > 1:
        raise InputError("The number of APs is ambiguous. State axes.gains or axes.ap_positions.")
    return joint[0]


def fits(variables: Mapping[str, Variable], stated: Stated, facts: Facts) -> bool:
    """Whether at least one reading does."""
    try:
        resolve(variables, stated, facts, [])
    except InputError as error:
        return not isinstance(error, Misfit)
    return True
