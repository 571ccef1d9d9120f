"""The arrays in a file, by name, whatever its format. Nothing is unpickled, and large arrays stay on disk."""

import math
import shutil
import tempfile
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from pathlib import Path
from typing import IO, Any, Literal, cast

import h5py
import numpy as np
import torch

from cadtorch._core.errors import InputError
from cadtorch._core.limits import require_memory
from cadtorch.io.containers.hdf5 import open_hdf5
from cadtorch.io.containers.matlab import open_mat
from cadtorch.io.containers.stored import Loaders, OnDisk, cells, flatten, is_cell

ENDINGS = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf", ".pt", ".pth")
_IN_MEMORY_BYTES = 2**24


def split_name(file: str | Path) -> tuple[Path, str | None]:
    """`FILE:NAME` as the file and the name in it. A drive letter, or a colon in a file's name, stays in the path."""
    path = Path(file).expanduser()
    front, colon, name = str(file).rpartition(":")
    if colon and name and not path.exists() and Path(front).expanduser().is_file():
        return Path(front).expanduser(), name
    return path, None


def existing(file: str | Path) -> Path:
    path = Path(file).expanduser()
    if not path.is_file():
        raise InputError(f"{path} is a folder, not a file." if path.is_dir() else f"There is no file at {path}.")
    return path


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report a damaged file as an `InputError`, whichever of their many errors the libraries raise for it."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = str(error).strip().splitlines()[:1]
        raise InputError(
            f"{path} cannot be read; it may be cut short or damaged ({': '.join([type(error).__name__, *cause])})."
        ) from error


def _npy(file: IO[bytes], name: str, path: Path | None, stack: ExitStack) -> Any:
    """The array in a .npy file at `path`, or in a member of a .npz file, which is first unpacked if it is large."""
    old = np.lib.format.read_magic(file) == (1, 0)
    shape, fortran, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise InputError(
            f"{name} holds pickled Python objects, which are never loaded. Save it as one array of numbers or of str; "
            "pad APs with fewer antennas with zeros, and give `antennas`."
        )
    size, order = math.prod(shape) * dtype.itemsize, cast(Literal["C", "F"], "F" if fortran else "C")
    if size <= _IN_MEMORY_BYTES:
        return np.frombuffer(bytearray(file.read(size)), dtype).reshape(shape, order=order)
    source: Any = path
    start = file.tell() if path else 0
    if path is None:
        if size > shutil.disk_usage(tempfile.gettempdir()).free:
            require_memory(size, f"{name}, of shape {list(shape)},", "Split the file.")
            raise InputError(f"{name} takes {size / 1e9:,.2f} GB, and the temporary folder has no room for it.")
        source = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        shutil.copyfileobj(file, source, 2**24)
        source.flush()
    return OnDisk(shape, dtype, lambda slices: np.array(np.memmap(source, dtype, "r", start, shape, order)[slices]))


def _npz_member(path: Path, member: str, stack: ExitStack) -> Any:
    with zipfile.ZipFile(path) as archive, archive.open(member) as file:
        return _npy(file, member.removesuffix(".npy"), None, stack)


def _lists_as_cells(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _lists_as_cells(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        items = [_lists_as_cells(item) for item in value]
        if any(isinstance(item, torch.Tensor | Mapping) or is_cell(item) for item in items):
            return cells(items, (len(items),))
    return value


def _from_torch(value: Any) -> Any:
    if is_cell(value):
        return cells([_from_torch(item) for item in value.flat], value.shape)
    if not isinstance(value, torch.Tensor):
        return np.asarray(value)
    tensor = value.to_dense()
    if tensor.is_complex() and tensor.dtype.itemsize < 8:  # NumPy lacks complex32, bfloat16 and the 8-bit floats
        tensor = tensor.to(torch.complex64)
    elif tensor.is_floating_point() and tensor.dtype.itemsize < 4:
        tensor = tensor.float()
    return tensor.numpy(force=True)


def _open_torch(path: Path) -> Loaders:
    try:
        content = torch.load(path, map_location="cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except Exception as error:
        raise InputError(
            f"{path} is damaged, or holds pickled objects, which are never loaded. Save a dictionary of tensors."
        ) from error
    return {name or "array": partial(_from_torch, value) for name, value in flatten("", _lists_as_cells(content))}


def _open(path: Path, stack: ExitStack) -> tuple[Loaders, bool]:
    with path.open("rb") as file:
        head = file.read(128)
        if head.startswith(b"\x93NUMPY"):
            file.seek(0)
            array = _npy(file, str(path), path, stack)
            return {"array": lambda: array}, False
    if head.startswith((b"# Created by Octave", b"# name:", b"Octave-1-")):
        raise InputError(f"{path} is in Octave's own format. Save it again with `save -v7 {path.name}`.")
    if head.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            members = archive.namelist()
        if any(member.endswith("data.pkl") for member in members):
            return _open_torch(path), False
        return {each[:-4]: partial(_npz_member, path, each, stack) for each in members if each.endswith(".npy")}, False
    if h5py.is_hdf5(path):
        return open_hdf5(path, head, stack)
    if head.startswith(b"MATLAB") or (path.suffix.lower() == ".mat" and b"\0" in head[:4]):
        return open_mat(path), True
    if path.suffix.lower() in (".pt", ".pth"):
        return _open_torch(path), False
    raise InputError(f"{path} is {'not' if head else 'empty, and so not'} a .npz, .npy, .mat, HDF5 or .pt file.")


def open_container(path: Path, stack: ExitStack) -> tuple[Loaders, bool]:
    """A file's values, and whether MATLAB wrote them. The format is told from the content. `stack` closes the file."""
    with reading(existing(path)):
        values, matlab = _open(path, stack)
    guarded = {load: cache(reading(path)(load)) for load in values.values()}
    return {name: guarded[load] for name, load in values.items()}, matlab
