"""The arrays in a file, by name, whatever its format. Nothing is unpickled, and large arrays stay on disk."""

import math
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch

from cadtorch.core.errors import InputError
from cadtorch.core.limits import require_memory
from cadtorch.io.containers.hdf5 import open_hdf5
from cadtorch.io.containers.matlab import open_mat
from cadtorch.io.containers.stored import Loaders, OnDisk, cells, flatten, is_cell

_IN_MEMORY_BYTES = 2**26


@dataclass(frozen=True)
class Container:
    """An open file of arrays."""

    path: Path
    values: Loaders
    matlab: bool

    def matches(self, wanted: str, taken: Collection[str] = ()) -> list[str]:
        """The exact name, or else the same in another letter case, or else inside a struct or group."""
        wanted = wanted.strip("/").replace("/", ".")
        names = [each for each in self.values if each not in taken]
        return (
            [each for each in names if each == wanted]
            or [each for each in names if each.lower() == wanted.lower()]
            or [each for each in names if each.lower().endswith(f".{wanted.lower()}")]
        )

    def listing(self) -> str:
        """A sentence that names what the file holds."""
        names = [name for name in self.values if not name.startswith("__")]
        return f"{self.path.name} holds: {', '.join(names[:40]) or 'nothing'}{', ...' * (len(names) > 40)}."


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
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy(force=True)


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
        return open_hdf5(path, head, stack)
    if head.startswith(b"MATLAB") or (path.suffix.lower() == ".mat" and b"\0" in head[:4]):
        return open_mat(path), True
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
