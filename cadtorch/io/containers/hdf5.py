"""HDF5 files, MATLAB's v7.3 among them. Arrays stay on disk until a slice of them is needed."""

from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.sparse

from cadtorch.core.errors import InputError
from cadtorch.core.limits import require_memory
from cadtorch.io.containers.matlab import load_objects
from cadtorch.io.containers.stored import Loaders, OnDisk, Opaque, cells, flatten, is_cell, whole

_MAX_DEPTH = 16
"""Groups and references may form a loop."""


def _is_object(node: Any) -> bool:
    return bool(node.attrs.get("MATLAB_object_decode"))


def _is_struct(node: Any) -> bool:
    return isinstance(node, h5py.Group) and "MATLAB_sparse" not in node.attrs and not _is_object(node)


def _is_references(node: Any) -> bool:
    return isinstance(node, h5py.Dataset) and bool(h5py.check_ref_dtype(node.dtype)) and not _is_object(node)


def _targets(node: h5py.Dataset) -> np.ndarray:
    references = np.asarray(node[()]).T
    return cells([node.file[reference] for reference in references.flat], references.shape)


def _leads_to_struct(node: Any) -> bool:
    """Judged by the first cell, so that a long cell array of numbers is not walked."""
    for _ in range(_MAX_DEPTH):
        if not _is_references(node) or not node.size or not (first := node[(0,) * node.ndim]):
            break
        node = node.file[first]
    return _is_struct(node)


def _tree(node: Any, depth: int = 0) -> Any:
    """Dictionaries for groups, and cell arrays of them, down to the nodes that hold values. Links are not followed."""
    if depth > _MAX_DEPTH:
        return {}
    if _is_struct(node):
        keys = [key for key in node if key[0] != "#" and isinstance(node.get(key, getlink=True), h5py.HardLink)]
        return {key: _tree(node[key], depth + 1) for key in keys}
    if _leads_to_struct(node):
        targets = _targets(node)
        return cells([_tree(target, depth + 1) for target in targets.flat], targets.shape)
    return node


def _leaves(tree: Any) -> list[Any]:
    if isinstance(tree, dict) or is_cell(tree):
        return [leaf for item in (tree.values() if isinstance(tree, dict) else tree.flat) for leaf in _leaves(item)]
    return [tree]


def _join_parts(values: np.ndarray) -> np.ndarray:
    names = values.dtype.names
    return values[names[0]] + 1j * values[names[1]] if names and len(names) == 2 else values


def _sparse(node: h5py.Group) -> scipy.sparse.csc_array:
    starts = node["jc"][()].astype(np.int64)
    rows = node["ir"][()].astype(np.int64) if "ir" in node else np.zeros(0, np.int64)
    data = _join_parts(node["data"][()]) if "data" in node else np.zeros(0)
    return scipy.sparse.csc_array((data, rows, starts), shape=(int(node.attrs["MATLAB_sparse"]), len(starts) - 1))


class _HoldsObject(Exception):
    """A value has a MATLAB object somewhere in it."""


def _value(node: Any, name: str, matlab: bool) -> Any:
    node = _targets(node) if _is_references(node) else node
    if is_cell(node):
        require_memory(3 * sum(getattr(leaf, "nbytes", 0) for leaf in _leaves(node)), name, "Save it as one array.")
        return cells([whole(_value(item, name, matlab), name) for item in node.flat], node.shape)
    if isinstance(node, dict) or _is_struct(node):
        return Opaque("struct")
    if _is_object(node):
        raise _HoldsObject
    if isinstance(node, h5py.Group):
        return _sparse(node)
    if node.attrs.get("MATLAB_empty"):
        return np.zeros((0, 0))
    if node.attrs.get("MATLAB_class") in (b"char", "char"):
        return np.array(["".join(map(chr, row)) for row in np.atleast_2d(node[()].T)])
    if h5py.check_string_dtype(node.dtype):
        return np.array(node.asstr("utf-8")[()], str)
    dtype = _join_parts(np.zeros(0, node.dtype)).dtype
    if matlab:
        return OnDisk(node.shape[::-1], dtype, lambda slices: _join_parts(node[slices[::-1]]).T)
    return OnDisk(node.shape, dtype, lambda slices: _join_parts(np.asarray(node[slices])))


def open_hdf5(path: Path, head: bytes, stack: ExitStack) -> tuple[Loaders, bool]:
    """The values, and whether MATLAB wrote them. `stack` closes the file."""
    tree = _tree(stack.enter_context(h5py.File(path, "r")))
    nodes = dict(flatten("", tree))
    if any(name.endswith(".type") and f"{name[:-4]}value" in nodes for name in nodes):
        raise InputError(f"{path} is in Octave's own HDF5 layout. Save it again with `save -v7`.")
    matlab = head.startswith(b"MATLAB") or any("MATLAB_class" in leaf.attrs for leaf in _leaves(tree))

    def load(name: str) -> Any:
        try:
            return _value(nodes[name], name, matlab)
        except _HoldsObject:
            variable = name.partition(".")[0]
            size = sum(getattr(leaf, "nbytes", 0) for leaf in _leaves(tree[variable]))
            require_memory(4 * size, f"{name}, with the rest of {variable},", "Save it as a variable of its own.")
            return load_objects(path, name)

    return {name: partial(load, name) for name in nodes}, matlab
