"""SigMF recordings: a .sigmf-meta file beside its samples, or both in an archive.

The `sigmf` package finds the files and checks the hash. Its readers of samples are not used: they disagree on the scale
of integers, take headers between captures for samples, and load a compressed archive whole.
"""

import io
import json
import shutil
import tarfile
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Collection
from pathlib import Path, PurePosixPath
from typing import IO, Any

from cadtorch._core.errors import InputError, check_choice
from cadtorch._core.files import writing
from cadtorch.io.recordings.dataset import Bytes, Metadata

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_LARGEST_HASHED = 2**28
"""Checking the hash of more bytes would take seconds."""


def is_sigmf(path: Path) -> bool:
    return path.name.lower().endswith((META, DATA, COLLECTION, *ARCHIVES))


def _parsed(text: bytes, name: str) -> Metadata:
    try:
        metadata = json.loads(text)
    except ValueError as error:
        raise InputError(f"{name} is not valid JSON: {error}.") from None
    if isinstance(metadata, dict) and "collection" in metadata:
        streams = [each["name"] for each in metadata["collection"].get("core:streams", [])]
        listed = ",".join(f"{stream}{META}" for stream in streams)
        raise InputError(f"{name} is a collection. Name its recordings, one for each AP: recording=[{listed}].")
    if not isinstance(metadata, dict) or not isinstance(metadata.get("global"), dict):
        raise InputError(f"{name} is not SigMF metadata, since it has no 'global' section.")
    return metadata


def _unpacked(member: IO[bytes]) -> Bytes:
    file = tempfile.TemporaryFile()  # noqa: SIM115 - it lasts as long as the recording
    with member, writing(f"a temporary file in {tempfile.gettempdir()}"):
        shutil.copyfileobj(member, file)
        size = file.tell()
        file.seek(0)
    return Bytes(file, 0, size)


def _members(
    names: Collection[str], opened: Callable[[str], Any], archive: str, wanted: str | None
) -> tuple[str, Metadata]:
    """The name of the samples in an archive, and their metadata."""
    paths = [PurePosixPath(name) for name in names]
    metas = {each.stem: name for name, each in zip(names, paths, strict=True) if each.suffix == META}
    metas = {stem: name for stem, name in metas.items() if not stem.startswith("._")}  # macOS adds these
    if not metas:
        raise InputError(f"{archive} holds no {META} file.")
    if wanted is None and len(metas) > 1:
        raise InputError(f"{archive} holds the recordings {', '.join(metas)}. Choose one, as {archive}:{min(metas)}.")
    check_choice(f"The recording in {archive}", wanted or min(metas), metas)
    meta = metas[wanted or min(metas)]
    metadata = _parsed(opened(meta).read(), f"{meta} in {archive}")
    folder, slash, _ = meta.rpartition("/")
    for data in (meta.removesuffix(META) + DATA, f"{folder}{slash}{metadata['global'].get('core:dataset')}"):
        if data in names:
            return data, metadata
    raise InputError(f"{archive} holds {meta}, but not its samples.")


def _open_archive(path: Path, wanted: str | None) -> tuple[Bytes, Metadata]:
    """Samples in a plain tar file are read where they lie. Compressed ones go to the temporary folder first."""
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as zipped:
            name, metadata = _members(zipped.namelist(), zipped.open, path.name, wanted)
            return _unpacked(zipped.open(name)), metadata
    with tarfile.open(path) as tar:
        files = {member.name: member for member in tar if member.isfile()}
        name, metadata = _members(files, tar.extractfile, path.name, wanted)
        member, content = files[name], tar.extractfile(name)
        assert content is not None
        in_place = isinstance(tar.fileobj, io.BufferedReader) and not member.issparse()
        return Bytes(path, member.offset_data, member.size) if in_place else _unpacked(content), metadata


def _open_pair(path: Path) -> tuple[Bytes, Metadata]:
    from sigmf import error, sigmffile  # it takes a moment to load

    meta = sigmffile.get_sigmf_filenames(path)["meta_fn"] if path.suffix == DATA else path
    if not meta.is_file():
        raise InputError(f"{path} has no {meta.name} beside it. Without one, give sample_type and sample_rate_hz.")
    metadata = _parsed(meta.read_bytes(), meta.name)
    try:
        with warnings.catch_warnings(action="ignore"):
            data = sigmffile.get_dataset_filename_from_metadata(meta, metadata)
    except error.SigMFError as cause:
        raise InputError(f"{meta}: {cause}") from None
    if data is None:
        raise InputError(f"{meta} has no samples beside it: there is no {meta.with_suffix(DATA).name}.")
    return Bytes(data, 0, data.stat().st_size), metadata


def open_sigmf(path: Path, wanted: str | None, notes: list[str]) -> tuple[Bytes, Metadata]:
    """`wanted` names one of several recordings in an archive."""
    from sigmf.hashing import calculate_sha512

    data, metadata = _open_archive(path, wanted) if path.name.lower().endswith(ARCHIVES) else _open_pair(path)
    stated = metadata["global"].get("core:sha512")
    if stated and data.size <= _LARGEST_HASHED:
        source: Any = {"filename": data.file} if isinstance(data.file, Path) else {"fileobj": data.file}
        if calculate_sha512(**source, offset=data.start, size=data.size) != str(stated).lower():
            notes.append(f"Warning: the samples of {path.name} do not match their core:sha512. They may be damaged.")
    return data, metadata
