"""MATLAB's files up to v7, through SciPy, and its objects in any version, through mat-io. Neither runs a file's code.

mat-io gets only what SciPy cannot read, as it fails on some text outside ASCII, and loads pandas.
"""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from cadtorch._core.errors import InputError
from cadtorch._core.limits import require_memory
from cadtorch.io.containers.stored import Loaders, Opaque, cells, flatten, is_cell, opaque_in

_SMALLER_FILES = "Save it as -v7.3, HDF5 or .npz, which are read in chunks, or split it."
_BYTES_PER_ELEMENT = 32
"""A complex double, and its parts while they are joined."""


@contextmanager
def _matio(path: Path) -> Iterator[Any]:
    with warnings.catch_warnings(action="ignore"):  # they are about objects, which become `Opaque`
        try:
            import matio
        except ImportError:
            raise InputError(f"{path} is damaged, or holds MATLAB objects, which need `pip install mat-io`.") from None
        yield matio


def _plain(value: Any) -> Any:
    """Either reader's value, with dictionaries for structs, text for strings, and `Opaque` for other objects."""
    kind = type(value).__name__
    if scipy.sparse.issparse(value):
        return value
    if kind == "DataFrame":
        return Opaque("table", partial(value.to_csv, index=value.index.dtype.kind != "i"))
    if kind == "Categorical":
        return np.asarray(value).astype(str)
    if kind not in ("ndarray", "MatlabObject"):
        return Opaque(getattr(value, "classname", None) or "object")
    if value.dtype.kind in "mM":
        return Opaque("datetime" if value.dtype.kind == "M" else "duration")
    if value.dtype.kind == "T":
        return cells([np.array([text if isinstance(text, str) else ""]) for text in value.flat], value.shape)
    if value.dtype.names:
        return {key: _plain(value[key].item() if value.size == 1 else value[key]) for key in value.dtype.names}
    return cells([_plain(item) for item in value.flat], value.shape) if is_cell(value) else value


def load_objects(path: Path, name: str) -> Any:
    """The value under a dotted name, with its objects decoded. The whole variable that holds it is read."""
    variable = name.partition(".")[0]
    with _matio(path) as matio:
        value = matio.load_from_mat(str(path), variable_names=[variable], spmatrix=False)[variable]
    return dict(flatten(variable, _plain(value))).get(name, Opaque("object"))


def _listed(path: Path) -> list[tuple[str, tuple[int, ...], str]]:
    try:
        return scipy.io.whosmat(str(path), appendmat=False)
    except TypeError:  # a variable is an object, and has no shape
        with _matio(path) as matio:
            return [(name, shape, kind) for name, (shape, kind) in matio.whosmat(str(path)).items()]


def open_mat(path: Path) -> Loaders:
    """A file of v4 to v7. Structs and cell arrays are read at once, for the names in them."""

    def load(name: str, shape: tuple[int, ...], kind: str) -> Any:
        if kind != "sparse":
            require_memory(_BYTES_PER_ELEMENT * math.prod(shape), f"{name}, of shape {list(shape)},", _SMALLER_FILES)
        with warnings.catch_warnings(action="ignore"):
            value = _plain(scipy.io.loadmat(str(path), appendmat=False, variable_names=[name]).get(name))
        if kind.startswith("uint") and np.iscomplexobj(value):  # SciPy would hide that I and Q are unsigned
            return np.rec.fromarrays([value.real, value.imag], dtype=[("real", kind), ("imag", kind)]).view(np.ndarray)
        return value

    def decoded(name: str, value: Any) -> Any:
        return load_objects(path, name) if opaque_in(value) else value

    def load_decoded(name: str, shape: tuple[int, ...], kind: str) -> Any:
        return decoded(name, load(name, shape, kind))

    values: Loaders = {}
    for name, shape, kind in _listed(path):
        try:
            inside = dict(flatten(name, load(name, shape, kind))) if kind in ("struct", "cell") else {}
        except Exception:  # the error comes again if this variable is needed
            inside = {}
        values |= {key: partial(decoded, key, item) for key, item in inside.items()}
        if not inside:
            values[name] = partial(load_decoded, name, shape, kind)
    return values
