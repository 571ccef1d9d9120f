"""HDF5 files, MATLAB's v7.3 among them. Arrays stay on disk until a slice of them is needed."""

import importlib
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.sparse

from cadtorch._core.errors import InputError
from cadtorch._core.limits import require_memory
from cadtorch.io.containers.iq import joined
from cadtorch.io.containers.matlab import load_objects
from cadtorch.io.containers.stored import Loaders, OnDisk, Opaque, cells, flatten, is_cell, whole

_MAX_DEPTH = 16
"""Groups and references may form a loop, so they are followed only this far."""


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
    """Whether a cell array holds structs. Only its first cell is looked at, so that a long one is not walked."""
    for _ in range(_MAX_DEPTH):
        if not _is_references(node) or not node.size or not (first := node[(0,) * node.ndim]):
            break
        node = node.file[first]
    return _is_struct(node)


def _tree(node: Any, above: tuple[Any, ...] = ()) -> Any:
    """Dictionaries for groups, and cell arrays of them, down to the nodes that hold values. Links are followed."""
    if len(above) > _MAX_DEPTH or node in above:
        return {}
    if _is_struct(node):
        return {key: _child(node, key, (*above, node)) for key in node if key[0] != "#"}
    if _leads_to_struct(node):
        targets = _targets(node)
        return cells([_tree(target, (*above, node)) for target in targets.flat], targets.shape)
    return node


def _child(group: h5py.Group, key: str, above: tuple[Any, ...]) -> Any:
    """A group's member as a tree; or the link itself, if it leads nowhere."""
    try:
        node = group[key]
    except (KeyError, RuntimeError):
        return group.get(key, getlink=True)
    return {} if isinstance(node, h5py.Datatype) else _tree(node, above)


def _leaves(tree: Any) -> list[Any]:
    if isinstance(tree, dict) or is_cell(tree):
        return [leaf for item in (tree.values() if isinstance(tree, dict) else tree.flat) for leaf in _leaves(item)]
    return [tree]


def _missing_filter(node: h5py.Dataset) -> str | None:
    """The name of a compression that this dataset needs and HDF5 lacks. Importing hdf5plugin adds the usual ones."""
    with suppress(ImportError):
        importlib.import_module("hdf5plugin")
    settings = node.id.get_create_plist()
    filters = [settings.get_filter(index) for index in range(settings.get_nfilters())]
    missing = [(code, name) for code, _, _, name in filters if not h5py.h5z.filter_avail(code)]
    return next((f"{code} {name.decode(errors='replace')[:40]}".strip() for code, name in missing), None)


def _read(node: h5py.Dataset, slices: tuple[slice, ...]) -> np.ndarray:
    try:
        return np.asarray(node[slices])
    except OSError:
        if missing := _missing_filter(node):
            raise InputError(
                f"{node.name} in {node.file.filename} is compressed with HDF5 filter {missing}, whose plugin is "
                "missing. Run `pip install hdf5plugin`, or save the file with gzip."
            ) from None
        return np.asarray(node[slices])


def _on_disk(node: h5py.Dataset, matlab: bool) -> OnDisk:
    """MATLAB's axes are stored in reverse. Elements that are pairs become records of a real and an imaginary part."""
    base, inner = node.dtype.subdtype or (node.dtype, ())
    if inner == (2,):
        pair = np.dtype([("real", base), ("imag", base)])
        return OnDisk(node.shape, pair, lambda slices: np.ascontiguousarray(_read(node, slices)).view(pair)[..., 0])
    if matlab:
        return OnDisk(node.shape[::-1], base, lambda slices: _read(node, slices[::-1]).T)
    axes = node.ndim
    return OnDisk(
        node.shape + inner, base, lambda slices: _read(node, slices[:axes])[(slice(None),) * axes + slices[axes:]]
    )


def _sparse(node: h5py.Group) -> scipy.sparse.csc_array:
    starts = node["jc"][()].astype(np.int64)
    rows = node["ir"][()].astype(np.int64) if "ir" in node else np.zeros(0, np.int64)
    data: Any = node["data"][()] if "data" in node else np.zeros(0)
    data = joined(data["real"], data["imag"]) if data.dtype.names else data
    return scipy.sparse.csc_array((data, rows, starts), shape=(int(node.attrs["MATLAB_sparse"]), len(starts) - 1))


class _HoldsObject(Exception):
    """A value has a MATLAB object somewhere in it."""


def _value(node: Any, name: str, matlab: bool) -> Any:
    if isinstance(node, h5py.SoftLink | h5py.ExternalLink):
        raise InputError(f"{name} is a link to {getattr(node, 'filename', node.path)}, which is not there.")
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
    return _on_disk(node, matlab)


def open_hdf5(path: Path, head: bytes, stack: ExitStack) -> tuple[Loaders, bool]:
    """The values, and whether MATLAB wrote them. `stack` closes the file."""
    tree = _tree(stack.enter_context(h5py.File(path, "r")))
    nodes = dict(flatten("", tree))
    if any(name.endswith(".type") and f"{name[:-4]}value" in nodes for name in nodes):
        raise InputError(f"{path} is in Octave's own HDF5 layout. Save it again with `save -v7`.")
    matlab = head.startswith(b"MATLAB") or any("MATLAB_class" in getattr(leaf, "attrs", ()) for leaf in _leaves(tree))

    def load(name: str) -> Any:
        try:
            return _value(nodes[name], name, matlab)
        except _HoldsObject:
            variable = name.partition(".")[0]
            size = sum(getattr(leaf, "nbytes", 0) for leaf in _leaves(tree[variable]))
            require_memory(4 * size, f"{name}, with the rest of {variable},", "Save it as a variable of its own.")
            return load_objects(path, name)

    first_names: dict[Any, str] = {}  # the names that links give to one dataset share its loader
    loaders = {name: partial(load, name) for name in nodes}
    keys = {name: node if isinstance(node, h5py.Dataset) else name for name, node in nodes.items()}
    return {name: loaders[first_names.setdefault(key, name)] for name, key in keys.items()}, matlab
