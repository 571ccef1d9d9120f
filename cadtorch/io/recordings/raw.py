"""Files of bare interleaved I and Q, as GNU Radio, UHD, hackrf_transfer and rtl_sdr write them."""

import re
from pathlib import Path

import numpy as np

from cadtorch._core.errors import InputError
from cadtorch.io.recordings.dataset import Bytes, Dataset

_OTHER_NAMES = {
    "cf32_le": ("cf32", "fc32", "cfile", "complex", "complex64"),
    "cf64_le": ("cf64", "fc64", "complex128"),
    "ci32_le": ("ci32", "cs32", "sc32"),
    "ci16_le": ("ci16", "cs16", "sc16", "c16", "complex32s"),
    "cu16_le": ("cu16", "complex32u"),
    "ci8": ("ci8", "cs8", "sc8", "c8", "complex16s"),
    "cu8": ("cu8", "uc8", "complex16u"),
}
SAMPLE_TYPES = {name: sigmf_name for sigmf_name, names in _OTHER_NAMES.items() for name in names}
"""SigMF's name for each ending that radio software uses."""
VAGUE = (".bin", ".dat", ".iq", ".raw")
"""Recordings of every type go by these."""
_RECOGNISED = ("cf32_le", "cf32_be", "cf64_le", "ci16_le", "ci16_be", "ci8", "cu8")
"""The bytes of each of these look like no other type."""
_PROBED_BYTES = 2**16
_FEWEST_BYTES = 2**10
_CLEARLY = 3


def type_in_name(path: Path) -> str | None:
    """From the ending, or from a word before a vague one: capture_sc16.dat, or Gqrx's gqrx_..._fc.raw."""
    if path.suffix.lower() not in VAGUE:
        return SAMPLE_TYPES.get(path.suffix[1:].lower())
    words = re.split(r"[\W_]+", re.sub(r"^(gqrx_.*)_fc$", r"\1_cf32", path.stem.lower()))
    named = {SAMPLE_TYPES[word] for word in words if re.fullmatch(r"[cfisu]{2}\d+", word) and word in SAMPLE_TYPES}
    return named.pop() if len(named) == 1 else None


def _type_by_content(data: Bytes) -> str | None:
    """What the bytes in the middle of the file look like; None if that is not clear."""
    probe = data.read(max(data.size - _PROBED_BYTES, 0) // 16 * 8, _PROBED_BYTES)
    probe = probe[: len(probe) // 4 * 4]
    if np.count_nonzero(probe) < _FEWEST_BYTES:
        return None
    with np.errstate(invalid="ignore"):
        floats = abs(probe.view("<f4"))
        if ((floats == 0) | ((floats > 1e-20) & (floats < 1e10))).all() and floats[::2].any():
            return "cf32_le"
    signed, unsigned = abs(probe.view(np.int8).astype(float)), abs(probe - 127.5)
    if signed[::2].mean() > _CLEARLY * signed[1::2].mean() > 0:  # low bytes vary much more than high ones
        return "ci16_le"
    if signed.mean() > _CLEARLY * unsigned.mean():
        return "cu8"
    return "ci8" if unsigned.mean() > _CLEARLY * signed.mean() else None


def check_type(dataset: Dataset, name: str, notes: list[str]) -> None:
    """Warn if the bytes look like another of the usual types than the stated one."""
    stated = str(dataset.metadata["global"].get("core:datatype")).lower()
    if stated not in _RECOGNISED or any(
        each.get("core:header_bytes", 0) % 4 for each in dataset.metadata.get("captures", [])
    ):
        return
    if (likely := _type_by_content(dataset.data)) and likely != stated:
        notes.append(
            f"Warning: the samples of {name} do not look like {stated.removesuffix('_le')}, which they are read as. "
            f"Its bytes look like sample_type={likely.removesuffix('_le')}."
        )


def open_raw(path: Path, sample_type: str | None) -> Dataset:
    """The type is never guessed from the bytes, which only serve for advice."""
    data = Bytes.of(path)
    named = type_in_name(path) if sample_type is None else SAMPLE_TYPES.get(sample_type.lower(), sample_type)
    if named is None:
        likely = _type_by_content(data)
        advice = f" Its bytes look like sample_type={likely.removesuffix('_le')}." if likely else ""
        raise InputError(
            f"The sample type of {path.name} is unknown, since its ending does not tell. Give sample_type=cf32 (GNU "
            f"Radio), ci16 (UHD), ci8 (HackRF) or cu8 (rtl_sdr).{advice}"
        )
    return Dataset(data, {"global": {"core:datatype": named}})
