"""Simulated scenes as files that MATLAB, NumPy and `data=` all read."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from torch import Tensor

from cadtorch._core.dft import DFTPilots
from cadtorch._core.errors import InputError
from cadtorch._core.files import atomic
from cadtorch._core.observation import Observation
from cadtorch._core.scene import Scene
from cadtorch.io.signals.file import FIRST_FORMATS
from cadtorch.io.signals.settings import CODED_FORMAT, DFT_VARIABLES
from cadtorch.unsourced import CodedScheme, Frames, TreeCode
from cadtorch.unsourced.bits import as_bits
from cadtorch.unsourced.coded.scheme import SIZE_NAMES

MAT_VARIABLE_BYTES = 2**31 - 2**20
_COVARIANCE_BYTES = 2**28
_LARGEST_MATRIX = 2**24
"""DFT pilots with more entries are written as their rows. Smaller ones are of more use as a matrix."""
_EXACT_IN_A_DOUBLE = 2**53


def write_arrays(path: Path, arrays: dict[str, Any]) -> None:
    """As .npz or .mat, by the path's ending."""
    if path.suffix not in (".npz", ".mat"):
        raise InputError(f"{path} must end in .npz or .mat.")
    if path.suffix == ".mat" and any(np.asarray(value).nbytes > MAT_VARIABLE_BYTES for value in arrays.values()):
        raise InputError("A variable in a .mat file holds at most 2 GB. Export fewer scenes, or use .npz.")
    with atomic(path) as temporary:
        if path.suffix == ".mat":
            scipy.io.savemat(temporary, arrays)
        else:
            np.savez(temporary, allow_pickle=False, **arrays)


def _covariances(observation: Observation) -> dict[str, Any]:
    """The links' covariances: only once if all scenes share them, and the gains then give each scene's scale."""
    if observation.correlation is None or observation.gains is None or observation.y is None:
        return {}
    is_shared = observation.correlation.is_shared
    source = observation[:1] if is_shared else observation
    size = source.scenes * source.aps * source.devices * observation.y.shape[-1] ** 2 * observation.y.itemsize
    if size > _COVARIANCE_BYTES:
        warnings.warn(
            f"The file leaves out channel_covariance, which would take {size / 1e6:,.0f} MB. To keep it, write fewer "
            "scenes, or those of devices that stand still.",
            stacklevel=3,
        )
        return {}
    return {"channel_covariance": source.channel_covariance}


def _pilots(observation: Observation, index_base: int) -> dict[str, Any]:
    pilots = observation.compact_pilots
    if not isinstance(pilots, DFTPilots) or math.prod(pilots.shape) <= _LARGEST_MATRIX:
        return {"pilots": observation.replace().pilots}  # on a copy, so that the caller's does not cache the matrix
    return dict(zip(DFT_VARIABLES, (pilots.rows.double() + index_base, pilots.size, pilots.devices), strict=True))


def _code(frames: Frames, code: TreeCode | CodedScheme | None) -> dict[str, Any]:
    """What decoding needs, and the messages. The coded scheme's sizes and seed take the place of pilots."""
    if code is None:
        raise InputError("Frames are written with their code: give `code`.")
    if isinstance(code, CodedScheme):
        arrays = {name: getattr(code, name) for name in SIZE_NAMES}
        arrays |= {"code_seed": code.seed, "coded_format": CODED_FORMAT, "pilots": None}
    else:
        arrays = {"parity_bits": np.array(code.parity_bits, float), "parity_checks": code.checks}
    if frames.messages and frames.messages[0]:
        arrays["messages"] = np.stack([as_bits(sent, code.message_bits) for sent in frames.messages])
    return arrays


def _stored(value: Any) -> Any:
    """Whole numbers become doubles, which MATLAB expects."""
    if isinstance(value, Tensor):
        return value.numpy(force=True)
    return float(value) if type(value) is int and value < _EXACT_IN_A_DOUBLE else value


def write_scene(path: str | Path, scene: Scene | Frames, code: TreeCode | CodedScheme | None = None) -> None:
    """Write a .npz or .mat file in the documented layout. Frames need their `code`."""
    path, observation = Path(path).expanduser(), scene.observation
    observation.shard.refuse("write_scene", "needs every AP")
    if observation.link_weights is not None and observation.link_weights.ndim > 1:
        raise InputError("A file holds one graph, but these scenes have one each. Write them one at a time.")
    names = ("y", "covariance", "noise_power", "antennas", "gains", "serving_ap", "ap_positions", "wrap_m")
    values = {name: getattr(observation, name) for name in names} | observation.allowances.stated()
    values |= _pilots(observation, index_base=int(path.suffix == ".mat")) | _covariances(observation)
    values |= _code(scene, code) if isinstance(scene, Frames) else {"active": scene.active, "symbols": scene.symbols}
    values["adjacency"] = None if observation.adjacency is None else observation.adjacency.toarray()
    values["prior"] = None if observation.prior is None else observation.prior[:, 0]
    arrays = {name: _stored(value) for name, value in values.items() if value is not None}
    if "serving_ap" in arrays and path.suffix == ".mat":
        arrays["serving_ap"] = arrays["serving_ap"] + 1.0
    version = max(FIRST_FORMATS.get(name, 1) for name in arrays)
    if observation.allowances.unknown_noise:
        arrays["noise_power"], version = "auto", max(version, 2)
    write_arrays(path, arrays | {"cadtorch_format": version})
