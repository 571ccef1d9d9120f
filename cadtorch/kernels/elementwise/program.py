"""Prints expressions as a C function that loops over scenes and APs, with the devices in the vector lanes."""

import math
from typing import NamedTuple

from cadtorch.kernels.elementwise.expression import Node, in_order

_C = {
    "add": "{} + {}",
    "subtract": "{} - {}",
    "multiply": "{} * {}",
    "divide": "{} / {}",
    "negate": "-{}",
    "detach": "{}",
    **{name: f"vector_{name}({{}})" for name in ("exp", "log", "log1p", "sqrt", "sigmoid")},
    "less": "truth({} < {})",
    "at_most": "truth({} <= {})",
    "where": "choose({} != 0, {}, {})",
}
_FUNCTION = """#include "vector_math.h"

int run(const array *arrays, const double *numbers, int64_t scenes, int64_t aps, int64_t devices, int64_t threads) {{
#pragma omp parallel for num_threads(threads)
    for (int64_t row = 0; row < scenes * aps; row++) {{
        const int64_t scene = row / aps, ap = row % aps;
        {}
    }}
    return DONE;
}}
"""
_OVER_DEVICES = "for (int64_t device = 0; device < devices; device += LANES) {"


class Place(NamedTuple):
    """Where a value is read or written: in which of the function's arrays, and where on its written-out axis."""

    array: int
    slot: int
    varies: bool


def source(writes: dict[Place, Node]) -> str:
    """The C code that computes these nodes and writes them to their places.

    A value that needs a sum over the devices takes a later pass over them, which computes again what it shares with
    an earlier one.
    """
    nodes = in_order(writes.values())
    names = {node: f"v{number}" for number, node in enumerate(nodes)}
    places = dict.fromkeys([*(node.source for node in nodes if node.operation == "read"), *writes])
    lines = [f"real *{_pointer(each)} = start(arrays[{each.array}], scene, ap, {each.slot});" for each in places]
    for stage in range(max(node.stage for node in nodes) + 1):
        lines += [_definition(node, names) for node in nodes if not node.varies and node.stage == stage]
        sums = [node for node in nodes if node.operation == "sum" and node.stage == stage + 1]
        stores = {place: node for place, node in writes.items() if place.varies and node.stage == stage}
        if sums or stores:
            lines += _one_pass(sums, stores, names)
    lines += [f"*{_pointer(place)} = {names[node]}[0];" for place, node in writes.items() if not place.varies]
    return _FUNCTION.format("\n        ".join(lines))


def _one_pass(sums: list[Node], stores: dict[Place, Node], names: dict[Node, str]) -> list[str]:
    needed = in_order([*(node.operands[0] for node in sums), *stores.values()])
    body = [_definition(node, names) for node in needed if node.varies]
    body += [f"{names[node]}_lanes += used({names[node.operands[0]]}, devices - device);" for node in sums]
    body += [f"store({_pointer(place)} + device, {names[node]}, devices - device);" for place, node in stores.items()]
    return [*(f"vector {names[node]}_lanes = {{0}};" for node in sums), _OVER_DEVICES, *body, "}"]


def _pointer(place: Place) -> str:
    return f"p{place.array}_{place.slot}"


def _definition(node: Node, names: dict[Node, str]) -> str:
    match node.operation:
        case "read" if node.varies:
            value = f"load({_pointer(node.source)} + device, devices - device)"
        case "read":
            value = f"all(*{_pointer(node.source)})"
        case "number":
            value = f"all(numbers[{node.source}])"
        case "constant":
            value = f"all({node.source if math.isfinite(node.source) else f'{node.source}'.replace('inf', 'INFINITY')})"
        case "sum":
            value = f"total({names[node]}_lanes)"
        case operation:
            value = _C[operation].format(*(names[each] for each in node.operands))
    return f"const vector {names[node]} = {value};"
