"""The arrays in a file, by name, whatever its format. Nothing is unpickled, and large arrays stay on disk."""

import math
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse
import torch

from cadtorch.core.errors import InputError
from cadtorch.core.limits import require_memory

_IN_MEMORY_BYTES = 2**26
_SMALLER_FILES = "Save it as -v7.3, HDF5 or .npz, which are read in chunks, or split it."


@dataclass(frozen=True)
class OnDisk:
    """An array that is read a slice at a time."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[tuple[slice, ...]], np.ndarray]

    def __getitem__(self, slices: tuple[slice, ...]) -> np.ndarray:
        return self.read(slices)


@dataclass(frozen=True)
class Container:
    """`values` maps dotted names to loaders. A loader gives an array, an `OnDisk`, a sparse matrix, or an object array
    for a cell array."""

    path: Path
    values: dict[str, Callable[[], Any]]
    matlab: bool


def whole(value: Any, name: str) -> Any:
    if isinstance(value, OnDisk | np.memmap):
        require_memory(
            2 * math.prod(value.shape) * value.dtype.itemsize,
            f"{name}, of shape {list(value.shape)},",
            "Use less data.",
        )
        return np.array(value[tuple(slice(None) for _ in value.shape)])
    return value


def existing(file: str | Path) -> Path:
    path = Path(file).expanduser()
    if not path.is_file():
        raise InputError(f"{path} is a folder, not a file." if path.is_dir() else f"There is no file at {path}.")
    return path


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """The libraries behind these formats raise many types for a damaged file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = str(error).strip().splitlines()[:1]
        raise InputError(
            f"{path} cannot be read; it may be cut short or damaged ({': '.join([type(error).__name__, *cause])})."
        ) from error


def _npy_header(file: Any) -> tuple[tuple[int, ...], bool, np.dtype]:
    old = np.lib.format.read_magic(file) == (1, 0)
    return (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)


def _refuse_objects(dtype: np.dtype, name: str) -> None:
    if dtype.hasobject:
        raise InputError(
            f"{name} holds pickled Python objects, which are never loaded. Save it as one array of numbers or of str; "
            "pad APs with fewer antennas with zeros, and give `antennas`."
        )


def _npz_member(path: Path, member: zipfile.ZipInfo, stack: ExitStack) -> Any:
    with zipfile.ZipFile(path) as archive, archive.open(member) as file:
        shape, fortran, dtype = _npy_header(file)
        _refuse_objects(dtype, member.filename.removesuffix(".npy"))
        size = math.prod(shape) * dtype.itemsize
        if size <= _IN_MEMORY_BYTES:
            return np.frombuffer(file.read(), dtype).reshape(shape, order="F" if fortran else "C")
        if size > member.file_size or size > shutil.disk_usage(tempfile.gettempdir()).free:
            require_memory(size, f"{member.filename}, of shape {list(shape)},", "Split the file.")
            raise InputError(
                f"{member.filename} takes {size / 1e9:,.2f} GB; the file is cut short or the temporary folder is full."
            )
        unpacked = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        shutil.copyfileobj(file, unpacked, 2**24)
        unpacked.flush()

    def read(slices: tuple[slice, ...]) -> np.ndarray:
        return np.array(np.memmap(unpacked, dtype, "r", 0, shape, "F" if fortran else "C")[slices])

    return OnDisk(shape, dtype, read)


def _cells(items: list[Any], shape: tuple[int, ...]) -> np.ndarray:
    cells = np.empty(len(items), object)
    for index, item in enumerate(items):
        cells[index] = item
    return cells.reshape(shape)


def _flatten(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Structs and dictionaries give dotted names. A struct array gives a cell array per field."""
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _flatten(f"{name}.{key}".lstrip("."), item)
    elif isinstance(value, np.ndarray) and value.dtype.names:
        for key in value.dtype.names:
            yield from _flatten(f"{name}.{key}", value[key].item() if value.size == 1 else value[key])
    else:
        yield name, value


def _from_torch(value: Any) -> Any:
    if isinstance(value, list | tuple) and any(isinstance(item, torch.Tensor) for item in value):
        return _cells([_from_torch(item) for item in value], (len(value),))
    if not isinstance(value, torch.Tensor):
        return np.asarray(value)
    tensor = value.to_dense()
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy(force=True)


def _join_parts(values: np.ndarray) -> np.ndarray:
    names = values.dtype.names
    return values[names[0]] + 1j * values[names[1]] if names and len(names) == 2 else values


def _hdf5_value(node: Any, matlab: bool) -> Any:
    if isinstance(node, h5py.Group):  # MATLAB's sparse matrix, by columns
        starts = node["jc"][()].astype(np.int64)
        rows = node["ir"][()].astype(np.int64) if "ir" in node else np.zeros(0, np.int64)
        data = _join_parts(node["data"][()]) if "data" in node else np.zeros(0)
        return scipy.sparse.csc_array((data, rows, starts), shape=(int(node.attrs["MATLAB_sparse"]), len(starts) - 1))
    if node.attrs.get("MATLAB_empty"):
        return np.zeros((0, 0))
    if node.attrs.get("MATLAB_class") in (b"char", "char"):
        return np.array(["".join(map(chr, row)) for row in np.atleast_2d(node[()].T)])
    if h5py.check_string_dtype(node.dtype):
        return np.array(node.asstr("utf-8")[()], str)
    if h5py.check_ref_dtype(node.dtype):
        references = node[()].T
        targets = [node.file[reference] for reference in references.flat]
        require_memory(3 * sum(getattr(target, "nbytes", 0) for target in targets), node.name, "Save it as one array.")
        return _cells([whole(_hdf5_value(target, matlab), node.name) for target in targets], references.shape)
    dtype = _join_parts(np.zeros(0, node.dtype)).dtype
    if matlab:
        return OnDisk(node.shape[::-1], dtype, lambda slices: _join_parts(node[slices[::-1]]).T)
    return OnDisk(node.shape, dtype, lambda slices: _join_parts(np.asarray(node[slices])))


def _hdf5_nodes(group: h5py.Group, prefix: str = "", depth: int = 0) -> Iterator[tuple[str, Any]]:
    for key in group:
        if key.startswith("#") or depth > 16 or not isinstance(group.get(key, getlink=True), h5py.HardLink):
            continue
        if isinstance(node := group[key], h5py.Group) and "MATLAB_sparse" not in node.attrs:
            yield from _hdf5_nodes(node, f"{prefix}{key}.", depth + 1)
        else:
            yield prefix + key, node


def _open_hdf5(path: Path, head: bytes, stack: ExitStack) -> tuple[dict[str, Callable[[], Any]], bool]:
    nodes = dict(_hdf5_nodes(stack.enter_context(h5py.File(path, "r"))))
    if any(name.endswith(".type") and f"{name[:-4]}value" in nodes for name in nodes):
        raise InputError(f"{path} is in Octave's own HDF5 layout. Save it again with `save -v7`.")
    matlab = head.startswith(b"MATLAB") or any("MATLAB_class" in node.attrs for node in nodes.values())
    return {name: partial(_hdf5_value, node, matlab) for name, node in nodes.items()}, matlab


def _open_mat(path: Path) -> dict[str, Callable[[], Any]]:
    def load(name: str, shape: tuple[int, ...], kind: str) -> Any:
        if kind != "sparse":
            require_memory(32 * math.prod(shape), f"{name}, of shape {list(shape)},", _SMALLER_FILES)
        return scipy.io.loadmat(str(path), appendmat=False, variable_names=[name])[name]

    values: dict[str, Callable[[], Any]] = {}
    for name, shape, kind in scipy.io.whosmat(str(path), appendmat=False):
        if kind == "struct":
            values |= {key: partial(lambda value: value, item) for key, item in _flatten(name, load(name, shape, kind))}
        else:
            values[name] = partial(load, name, shape, kind)
    return values


def _open_torch(path: Path) -> dict[str, Callable[[], Any]]:
    try:
        content = torch.load(path, map_location="cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except Exception as error:
        raise InputError(
            f"{path} is damaged, or holds pickled objects, which are never loaded. Save a dictionary of tensors."
        ) from error
    return {name or "array": partial(_from_torch, value) for name, value in _flatten("", content)}


def _open(path: Path, stack: ExitStack) -> tuple[dict[str, Callable[[], Any]], bool]:
    with path.open("rb") as file:
        head = file.read(128)
    if head.startswith((b"# Created by Octave", b"# name:", b"Octave-1-")):
        raise InputError(f"{path} is in Octave's own format. Save it again with `save -v7 {path.name}`.")
    if head.startswith(b"\x93NUMPY"):
        with path.open("rb") as file:
            _refuse_objects(_npy_header(file)[2], str(path))
        return {"array": partial(np.load, path, mmap_mode="r")}, False
    if head.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
        if any(member.filename.endswith("data.pkl") for member in members):
            return _open_torch(path), False
        arrays = [member for member in members if member.filename.endswith(".npy")]
        return {member.filename[:-4]: partial(_npz_member, path, member, stack) for member in arrays}, False
    if h5py.is_hdf5(path):
        return _open_hdf5(path, head, stack)
    if head.startswith(b"MATLAB") or (path.suffix.lower() == ".mat" and b"\0" in head[:4]):
        return _open_mat(path), True
    if path.suffix.lower() in (".pt", ".pth"):
        return _open_torch(path), False
    raise InputError(f"{path} is {'not' if head else 'empty, and so not'} a .npz, .npy, .mat, HDF5 or .pt file.")


def open_container(file: str | Path, stack: ExitStack) -> Container:
    """The format is told from the content. `stack` closes the file."""
    path = existing(file)

    def guarded(load: Callable[[], Any]) -> Any:
        with reading(path):
            return load()

    with reading(path):
        values, matlab = _open(path, stack)
    return Container(path, {name: cache(partial(guarded, load)) for name, load in values.items()}, matlab)
