"""The axes that each variable has, and the orders in which a file may hold them."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from cadtorch._core.errors import InputError, check_choice
from cadtorch.io.containers.variables import Variable

LAYOUTS = {
    "pilots": ("scene", "pilot", "device"),
    "y": ("scene", "ap", "pilot", "antenna"),
    "covariance": ("scene", "ap", "pilot", "pilot"),
    "gains": ("scene", "ap", "device"),
    "gains_db": ("scene", "ap", "device"),
    "channel_covariance": ("scene", "ap", "device", "antenna", "antenna"),
    "ap_positions": ("ap", "coordinate"),
    "serving_ap": ("scene", "device"),
    "active": ("scene", "device"),
}
"""As documented. `ap_antenna` is one axis with each AP's antennas together; `part` is real then imaginary."""
GRID = ("symbol", "subcarrier")
"""Two axes in place of `pilot`, which runs through one symbol's subcarriers and then the next symbol's."""
_EXTRA_AXES = {
    "y": ("ap_antenna", "part", *GRID),
    "pilots": ("part", *GRID),
    "covariance": ("part",),
    "channel_covariance": ("part",),
}
JOINED_BY_AP = (("ap", "scene", "pilot", "antenna"), ("antenna", "pilot", "scene", "ap"))
"""The usual orders of y that have its scenes in the middle: those of arrays that were joined AP by AP."""
SQUARE_AXES = {"covariance": "pilot", "channel_covariance": "antenna"}
"""The axis that runs over both the rows and the columns of a matrix. The two stand side by side."""
SIGNALS = ("y", "covariance")
_SHARED_BY_SCENES = ("pilots", "gains", "gains_db", "channel_covariance", "serving_ap")
DOCUMENTED, REORDERED, RESHAPED = range(3)
"""The ranks of readings, the likeliest first. A reshaped one leaves out an axis, or has stacked or joined APs."""

Sizes = dict[str, int]
Stated = Mapping[str, Sequence[str] | None]


class Reading(NamedTuple):
    """One way to name a variable's axes, and the sizes that follow from it."""

    axes: tuple[str | None, ...]
    """None for a spare axis of length 1."""
    sizes: Sizes
    rank: int
    sub_slots: int = 1
    """How many scenes lie one after another along the `pilot` axis."""


class Facts(NamedTuple):
    """What is certain before any axis is read."""

    aps: int | None
    matlab: bool
    unequal_antennas: bool
    max_delay: int
    sub_slots: int | None
    """In each frame, for a file of unsourced frames."""
    data_symbols: int = 0


def _sizes(name: str, axes: Sequence[str | None], shape: Sequence[int], aps: int | None) -> Sizes | None:
    """What this reading says of the sizes; None if it contradicts itself. An axis left out has length 1."""
    sizes: Sizes = {}
    for axis, size in zip(axes, shape, strict=True):
        if axis is not None and sizes.setdefault(axis, size) != size:
            return None
    if sizes.pop("part", 2) != 2 or ("coordinate" in LAYOUTS[name] and sizes.pop("coordinate", 1) not in (2, 3)):
        return None
    if sizes.keys() & GRID:
        sizes["pilot"] = sizes.pop("symbol", 1) * sizes.pop("subcarrier", 1)
    if sizes.pop("ap_antenna", None):
        sizes |= {"ap": aps or 1}
    sizes = dict.fromkeys(set(LAYOUTS[name]) - {"coordinate"}, 1) | sizes
    if name == "channel_covariance":  # y may stack its APs' antennas, so `Observation` compares these with its own
        del sizes["antenna"]
    if name in _SHARED_BY_SCENES and sizes["scene"] == 1:
        del sizes["scene"]
    return sizes


def _documented(name: str, shape: tuple[int, ...], matlab: bool) -> set[tuple[str | None, ...]]:
    """The documented order, with or without scenes. MATLAB drops trailing axes of length 1."""
    layout = LAYOUTS[name]
    layouts = [
        each
        for each in (layout, layout[layout[0] == "scene" :])
        if len(each) == len(shape) or (matlab and len(each) > len(shape))
    ]
    return {tuple(axis if size > 1 else None for axis, size in zip(each, shape, strict=False)) for each in layouts}


def _is_plausible(name: str, order: tuple[str, ...], variable: Variable, cells: tuple[str, ...]) -> bool:
    """Whether anyone would store the axes in this order. `cells` are those that a cell array would span."""
    inner, square = [axis for axis in order if axis != "part"], SQUARE_AXES.get(name)
    if "scene" in inner[1:-1] and "scene" not in cells and (name != "y" or order not in JOINED_BY_AP):
        return False
    if square in inner and inner[inner.index(square) :][:2] != [square, square]:
        return False
    if variable.columns is not None and order[-1] != "antenna":  # only antenna counts differ from cell to cell
        return False
    may_be_cells = {"scene", "ap", "device"} if name == "channel_covariance" else {"scene", "ap"}
    return "part" not in order[1:-1] and may_be_cells.issuperset(cells)


def _orders(name: str, variable: Variable, names: Sequence[str]) -> Iterator[tuple[str | None, ...]]:
    """The plausible ways to give these names to the axes that are longer than 1."""
    if "part" in _EXTRA_AXES.get(name, ()) and not variable.is_complex:
        names = [*names, "part"]
    long = [index for index, size in enumerate(variable.shape) if size > 1]
    in_cells = sum(index < variable.cell_axes for index in long)
    for order in set(itertools.permutations(names, len(long))):
        if _is_plausible(name, order, variable, order[:in_cells]):
            yield tuple(map(dict(zip(long, order, strict=True)).get, range(len(variable.shape))))


def _readings(name: str, variable: Variable, ap_counts: set[int], facts: Facts) -> Iterator[Reading]:
    shape = variable.shape
    maybe_parts = name in SIGNALS and not variable.is_complex and 2 in (shape[:1] + shape[-1:])
    documented = set() if variable.cell_axes or maybe_parts else _documented(name, shape, facts.matlab)
    for axes in _orders(name, variable, LAYOUTS[name]):
        if (sizes := _sizes(name, axes, shape, None)) is not None:
            no_antennas = name == "y" and "antenna" not in axes and 1 not in shape
            no_rows = name == "pilots" and "pilot" not in axes
            joined = tuple(filter(None, axes)) in JOINED_BY_AP and "scene" not in axes[: variable.cell_axes]
            rank = RESHAPED if no_antennas or no_rows or joined else REORDERED
            yield Reading(axes, sizes, DOCUMENTED if axes in documented else rank)
    stacked = _orders(name, variable, ("scene", "pilot", "ap_antenna")) if name == "y" else ()
    for axes, aps in itertools.product(stacked, ap_counts):
        splits = "ap_antenna" in axes and (facts.unequal_antennas or shape[axes.index("ap_antenna")] % aps == 0)
        if splits and (sizes := _sizes(name, axes, shape, aps)):
            yield Reading(axes, sizes, RESHAPED)


def _stated(name: str, variable: Variable, axes: Sequence[str], ap_counts: set[int]) -> Iterator[Reading]:
    """The user's order, which may leave out the axes of length 1."""
    known = [*LAYOUTS[name], *_EXTRA_AXES.get(name, ())]
    for axis in axes:
        check_choice(f"An axis in axes.{name}", axis, set(known))
    shape = variable.shape + (1,) * (len(axes) - len(variable.shape))
    places = range(len(shape)) if len(shape) == len(axes) else [index for index, size in enumerate(shape) if size > 1]
    if len(places) != len(axes) or any(axes.count(axis) > known.count(axis) for axis in axes):
        raise InputError(
            f"axes.{name} is {show(axes)}, but {variable.source} has shape {list(variable.shape)}. Name each axis once."
        )
    if "pilot" in axes and set(axes) & set(GRID):
        raise InputError(f"axes.{name} names pilot, or symbol and subcarrier in its place, but not both.")
    if "ap_antenna" in axes and not ap_counts:
        raise InputError("To split ap_antenna, the file needs gains, ap_positions, adjacency, or antennas for each AP.")
    placed = dict(zip(places, axes, strict=True))
    full = tuple(placed.get(index) if size > 1 else None for index, size in enumerate(variable.shape))
    for aps in ap_counts if "ap_antenna" in axes else [None]:
        if (sizes := _sizes(name, full, variable.shape, aps)) is not None:
            yield Reading(full, sizes, DOCUMENTED)


def _with_longer_rows(name: str, reading: Reading, facts: Facts) -> Iterator[Reading]:
    """A signal may hold data, and up to `max_delay` more rows. y may hold a frame's sub-slots one after another."""
    rows, scenes = reading.sizes["pilot"] - facts.data_symbols, reading.sizes["scene"]
    for slots in sorted({1, facts.sub_slots or 1} if name == "y" else {1}):
        if rows % slots == 0:
            for length in range(rows // slots, max(rows // slots - facts.max_delay - 1, 0), -1):
                sizes = reading.sizes | {"pilot": length, "scene": scenes * slots}
                yield reading._replace(sizes=sizes, sub_slots=slots)


def show(axes: Sequence[str | None]) -> str:
    """As `axes.NAME` takes them."""
    return f"[{','.join(axis for axis in axes if axis)}]"


def readings_of(
    name: str, variable: Variable, axes: Sequence[str] | None, ap_counts: set[int], facts: Facts
) -> list[Reading]:
    """Every way to read one variable, or only that of its stated `axes`. `ap_counts` may split stacked APs."""
    options = _stated(name, variable, axes, ap_counts) if axes else _readings(name, variable, ap_counts, facts)
    if name in SIGNALS:
        return [longer for each in options for longer in _with_longer_rows(name, each, facts)]
    return list(options)
