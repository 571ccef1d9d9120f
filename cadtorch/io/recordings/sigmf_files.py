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

from cadtorch._core.errors import InputError, check_choice, check_count
from cadtorch._core.files import writing
from cadtorch.io.recordings.dataset import Bytes, Dataset, Metadata

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_LARGEST_HASHED = 2**28
"""Checking the hash of more bytes would take seconds."""


def is_sigmf(path: Path) -> bool:
    return path.name.lower().endswith((META, DATA, COLLECTION, *ARCHIVES))


def _without_nulls(section: Metadata) -> Metadata:
    return {key: value for key, value in section.items() if value is not None}


def parsed(text: bytes, name: str) -> Metadata:
    try:
        metadata = json.loads(text, object_hook=_without_nulls)
    except ValueError as error:
        raise InputError(f"{name} is not valid JSON: {error}.") from None
    if isinstance(metadata, dict) and "collection" in metadata:
        streams = metadata["collection"].get("core:streams", [])
        listed = ",".join(f"{each['name'] if isinstance(each, dict) else each[0]}{META}" for each in streams)
        raise InputError(f"{name} is a collection. Name its recordings, one for each AP: recording=[{listed}].")
    if not isinstance(metadata, dict) or not isinstance(metadata.get("global"), dict):
        raise InputError(f"{name} is not SigMF metadata, since it has no 'global' section.")
    for key in ("captures", "annotations"):
        section = metadata.setdefault(key, [])
        if not isinstance(section, list) or not all(isinstance(each, dict) for each in section):
            raise InputError(f"'{key}' in {name} must be a list of objects.")
    for annotation in metadata["annotations"]:
        check_count(f"core:sample_start of an annotation in {name}", annotation.get("core:sample_start", 0), 0)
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
) -> tuple[str, Metadata, str]:
    """The file of the samples in an archive, their metadata, and the recording's name."""
    paths = [PurePosixPath(name) for name in names]
    metas = {each.stem: name for name, each in zip(names, paths, strict=True) if each.suffix == META}
    metas = {stem: name for stem, name in metas.items() if not stem.startswith("._")}  # macOS adds these
    if not metas:
        raise InputError(f"{archive} holds no {META} file.")
    if wanted not in metas and str(wanted).isdecimal() and len(metas) == 1:
        wanted = None  # it is the number of a capture
    if wanted is None and len(metas) > 1:
        raise InputError(f"{archive} holds the recordings {', '.join(metas)}. Choose one, as {archive}:{min(metas)}.")
    chosen = wanted or min(metas)
    check_choice(f"The recording in {archive}", chosen, metas)
    meta = metas[chosen]
    metadata = parsed(opened(meta).read(), f"{meta} in {archive}")
    folder, slash, _ = meta.rpartition("/")
    for data in (meta.removesuffix(META) + DATA, f"{folder}{slash}{metadata['global'].get('core:dataset')}"):
        if data in names:
            return data, metadata, chosen
    raise InputError(f"{archive} holds {meta}, but not its samples.")


def _open_archive(path: Path, wanted: str | None) -> tuple[Bytes, Metadata, str]:
    """Samples in a plain tar file are read where they lie. Compressed ones go to the temporary folder first."""
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as zipped:
            name, metadata, chosen = _members(zipped.namelist(), zipped.open, path.name, wanted)
            return _unpacked(zipped.open(name)), metadata, chosen
    with tarfile.open(path) as tar:
        files = {member.name: member for member in tar if member.isfile()}
        name, metadata, chosen = _members(files, tar.extractfile, path.name, wanted)
        member, content = files[name], tar.extractfile(name)
        assert content is not None
        in_place = isinstance(tar.fileobj, io.BufferedReader) and not member.issparse()
        return (
            Bytes(path.absolute(), member.offset_data, member.size) if in_place else _unpacked(content),
            metadata,
            chosen,
        )


def _open_pair(path: Path) -> tuple[Bytes, Metadata]:
    from sigmf import error, sigmffile  # it takes a moment to load

    meta = sigmffile.get_sigmf_filenames(path)["meta_fn"] if path.suffix == DATA else path
    if not meta.is_file():
        raise InputError(f"{path} has no {meta.name} beside it. Without one, give sample_type and sample_rate_hz.")
    metadata = parsed(meta.read_bytes(), meta.name)
    try:
        with warnings.catch_warnings(action="ignore"):
            data = sigmffile.get_dataset_filename_from_metadata(meta, metadata)
    except error.SigMFError as cause:
        raise InputError(f"{meta}: {cause}") from None
    if data is None:
        raise InputError(f"{meta} has no samples beside it: there is no {meta.with_suffix(DATA).name}.")
    return Bytes.of(data), metadata


def open_sigmf(path: Path, part: str | None, notes: list[str]) -> tuple[Dataset, str | None]:
    """`part` may name one of the recordings in an archive. If it does not, it is returned."""
    from sigmf.hashing import calculate_sha512

    if path.name.lower().endswith(ARCHIVES):
        data, metadata, chosen = _open_archive(path, part)
        part = None if part == chosen else part
    else:
        data, metadata = _open_pair(path)
    headers = sum(each.get("core:header_bytes", 0) for each in metadata["captures"])
    if skipped := headers + metadata["global"].get("core:trailing_bytes", 0):
        notes.append(
            f"{skipped:,} bytes of {path.name} are headers or trailing bytes by its metadata, and are left out."
        )
    stated = metadata["global"].get("core:sha512")
    if stated and data.size <= _LARGEST_HASHED:
        source: Any = {"filename": data.file} if isinstance(data.file, Path) else {"fileobj": data.file}
        if calculate_sha512(**source, offset=data.start, size=data.size) != str(stated).lower():
            notes.append(f"Warning: the samples of {path.name} do not match their core:sha512. They may be damaged.")
    return Dataset(data, metadata), part
