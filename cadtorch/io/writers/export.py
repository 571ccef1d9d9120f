"""Simulated scenes as files that MATLAB, NumPy and `data=` all read."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from cadtorch.core.errors import InputError
from cadtorch.core.files import atomic
from cadtorch.core.observation import Observation
from cadtorch.core.scene import Scene
from cadtorch.io.signals.coded import scheme_arrays
from cadtorch.io.signals.dft import pilot_arrays
from cadtorch.io.signals.file import FORMAT
from cadtorch.unsourced import CodedScheme, Frames, TreeCode

MAT_VARIABLE_BYTES = 2**31 - 2**20
_COVARIANCE_BYTES = 2**28

_OF_FORMAT_2 = {
    "max_delay",
    "max_cfo",
    "subcarrier_spacing_hz",
    "max_delay_s",
    "tones",
    "angular_spread_deg",
    "noise_power",
}


def write_arrays(path: Path, arrays: dict[str, Any]) -> None:
    if path.suffix not in (".npz", ".mat"):
        raise InputError(f"{path} must end in .npz or .mat.")
    if path.suffix == ".mat" and any(np.asarray(value).nbytes > MAT_VARIABLE_BYTES for value in arrays.values()):
        raise InputError("A variable in a .mat file holds at most 2 GB. Export fewer scenes, or use .npz.")
    with atomic(path) as temporary:
        if path.suffix == ".mat":
            scipy.io.savemat(temporary, arrays)
        else:
            np.savez(temporary, allow_pickle=False, **arrays)


def _covariances(observation: Observation) -> dict[str, np.ndarray]:
    """Once, if all scenes share them. The file's gains then give each scene's scale."""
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
    matrices = source.channel_covariance
    assert matrices is not None
    return {"channel_covariance": matrices.numpy(force=True)}


def write_scene(path: str | Path, scene: Scene | Frames, code: TreeCode | CodedScheme | None = None) -> None:
    """Write a .npz or .mat file in the documented layout. Frames need their `code`."""
    path, observation = Path(path).expanduser(), scene.observation
    observation.shard.refuse("write_scene", "needs every AP")
    names = ("y", "covariance", "noise_power", "antennas", "gains", "serving_ap")
    tensors = {name: getattr(observation, name) for name in names} | {"active": getattr(scene, "active", None)}
    arrays: dict[str, Any] = {name: value.numpy(force=True) for name, value in tensors.items() if value is not None}
    arrays |= pilot_arrays(observation, index_base=int(path.suffix == ".mat"))
    if "serving_ap" in arrays and path.suffix == ".mat":
        arrays["serving_ap"] = arrays["serving_ap"] + 1.0
    if observation.link_weights is not None and observation.link_weights.ndim > 1:
        raise InputError("A file holds one graph, but these scenes have one each. Write them one at a time.")
    adjacency = None if observation.adjacency is None else observation.adjacency.toarray()
    network = {"ap_positions": observation.ap_positions, "adjacency": adjacency, "wrap_m": observation.wrap_m}
    arrays |= {name: value for name, value in network.items() if value is not None}
    allowed = observation.allowances.stated()
    allowed |= {"noise_power": "auto"} if observation.allowances.unknown_noise else {}
    later = {
        "prior": None if observation.prior is None else observation.prior[:, 0],
        "symbols": getattr(scene, "symbols", None),
    }
    arrays |= {name: value.numpy(force=True) for name, value in later.items() if value is not None}
    arrays |= _covariances(observation)
    needs = {
        2: allowed or "dft_rows" in arrays,
        3: allowed.keys() - _OF_FORMAT_2 or arrays.keys() & later.keys(),
        FORMAT: "max_doppler" in allowed,
    }
    arrays |= {name: float(value) if type(value) is int else value for name, value in allowed.items()}
    if isinstance(scene, Frames):
        if code is None:
            raise InputError("Frames are written with their code: give `code`.")
        if isinstance(code, CodedScheme):
            arrays = {name: value for name, value in arrays.items() if name != "pilots"} | scheme_arrays(code)
        else:
            arrays |= {"parity_bits": np.array(code.parity_bits, float), "parity_checks": code.checks}
        if scene.messages and scene.messages[0]:
            packed = np.array([[list(message) for message in frame] for frame in scene.messages], np.uint8)
            arrays["messages"] = np.unpackbits(packed, axis=-1)[..., : code.message_bits]
    version = max((number for number, is_needed in needs.items() if is_needed), default=1)
    write_arrays(path, arrays | {"cadtorch_format": version})
