"""A file of received signals, read as scenes."""

import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import scipy.sparse
import torch

from cadtorch.core.errors import InputError, check_choice
from cadtorch.core.formats import check_format
from cadtorch.core.limits import require_memory
from cadtorch.core.observation import Observation
from cadtorch.core.scene import Scene
from cadtorch.io.axes import LAYOUTS, arranged, resolve
from cadtorch.io.containers import OnDisk, open_container, reading
from cadtorch.io.noise import noise_of, noise_warning
from cadtorch.io.truth import active_from_indices, is_mask
from cadtorch.io.variables import Finder, Variable

FORMAT = 1
VARIABLES = (
    *LAYOUTS,
    *("noise_power", "noise_power_dbm", "antennas", "adjacency", "wrap_m", "device_names", "ap_names"),
    *("parity_bits", "parity_checks", "code_seed", "messages"),
)


def _merge_frames(variable: Variable) -> Variable:
    """[frames, sub-slots, ...] as [scenes, ...]."""
    frames, slots, *rest = variable.shape

    def read(slices: tuple[slice, ...]) -> np.ndarray:
        start, end, _ = slices[0].indices(frames * slots)
        block = np.asarray(variable.array[(slice(start // slots, -(-end // slots)), slice(None), *slices[1:])])
        return block.reshape(-1, *block.shape[2:])[start % slots :][: end - start]

    return replace(variable, array=OnDisk((frames * slots, *rest), variable.array.dtype, read))


class SignalFile:
    """An open .npz, .mat, HDF5 or .pt file. `read` takes some of its scenes; `notes` says what was inferred.

    Args:
        path: the file.
        variables: the file's name for a variable, such as {"y": "Y"}, or its real and imaginary parts' names.
        axes: a variable's order of axes, such as {"y": ["pilot", "antenna", "ap"]}.
        noise_power: one number or one per AP, in the units of |y|², in place of the file's.
        noise_power_dbm: the same in dBm, for |y|² in watts.
        index_base: the first index in `serving_ap` and in lists of active devices; by default 1 in .mat, else 0.
    """

    def __init__(
        self,
        path: str | Path,
        *,
        variables: Mapping[str, Any] | None = None,
        axes: Mapping[str, Sequence[str] | None] | None = None,
        noise_power: Any = None,
        noise_power_dbm: Any = None,
        index_base: int | None = None,
    ) -> None:
        self.notes: list[str] = []
        for name in variables or {}:
            check_choice("A key of variables", name, VARIABLES)
        for name in axes or {}:
            check_choice("A key of axes", name, LAYOUTS)
        if index_base not in (None, 0, 1):
            raise InputError(f"index_base must be 0 or 1, not {index_base}.")
        with ExitStack() as stack:
            container = open_container(path, stack)
            self.path, self.finder = container.path, Finder(container, dict(variables or {}), self.notes)
            self._base = int(container.matlab) if index_base is None else index_base
            version = self.finder.vector("cadtorch_format")
            if version is not None:
                check_format(path, int(version[0]), FORMAT)
            self._find(dict(axes or {}), noise_power, noise_power_dbm, exported=version is not None)
            if warning := noise_warning(self.read(0, 1).observation):
                self.notes.append(warning)
            self._stack = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._stack.close()

    def _arrays(self) -> dict[str, Variable]:
        finder = self.finder
        if not finder.sources("pilots") and finder.sources("codebook"):
            finder.mapping = {**finder.mapping, "pilots": "codebook"}
        signal = "covariance" if finder.mapping.get("covariance") or not finder.sources("y") else "y"
        names = [name for name in LAYOUTS if name not in ("y", "covariance", "active") or name == signal]
        arrays = {name: variable for name in names if (variable := finder.numbers(name))}
        for name, shown in ((signal, "y"), ("pilots", "pilots")):
            if name not in arrays:
                raise InputError(
                    f"The variable {shown} is missing. {finder.listing()} Name yours with variables.{shown}=NAME."
                )
        if "gains" in arrays and "gains_db" in arrays:
            del arrays["gains" if finder.mapping.get("gains_db") else "gains_db"]
        if is_mask(finder, arrays["pilots"].shape) and (active := finder.numbers("active")):
            arrays["active"] = active
        if len(arrays[signal].shape) == 5 and arrays[signal].array.dtype.kind == "c":
            arrays[signal] = _merge_frames(arrays[signal])
        for name, variable in arrays.items():
            if scipy.sparse.issparse(variable.array):
                arrays[name] = replace(variable, array=variable.array.toarray())
            elif name == "ap_positions" and variable.array.dtype.kind == "c":
                points = variable.read().reshape(-1)
                arrays[name] = Variable(name, np.stack([points.real, points.imag], 1))
        return arrays

    def _find(self, axes: dict[str, Any], noise_power: Any, noise_power_dbm: Any, exported: bool) -> None:
        finder = self.finder
        self._variables = self._arrays()
        self._signal = "y" if "y" in self._variables else "covariance"
        self._noise = noise_of(finder, noise_power, noise_power_dbm)
        self._antennas = finder.vector("antennas")
        adjacency, wrap = finder.numbers("adjacency"), finder.vector("wrap_m")
        self._adjacency, self._wrap = adjacency and adjacency.read(), None if wrap is None else float(wrap[0])
        self.device_names, self.ap_names = finder.texts("device_names"), finder.texts("ap_names")
        counts = [
            len(each) for each in (self._noise, self._antennas, self.ap_names) if each is not None and len(each) > 1
        ]
        counts += adjacency.shape[:1] if adjacency else []
        if len(set(counts)) > 1:
            raise InputError(
                f"noise_power, antennas, ap_names and adjacency disagree on the number of APs: {sorted(set(counts))}."
            )
        if exported:
            axes = {
                name: axes.get(name) or LAYOUTS[name][name == "pilots" and len(each.shape) == 2 :]
                for name, each in self._variables.items()
            }
        unequal = self._antennas is not None and len(self._antennas) > 1
        known = {"ap": counts[0]} if counts else {}
        self._readings, sizes = resolve(self._variables, axes, known, finder.container.matlab, unequal, self.notes)
        self.scenes, self.aps, self.devices = sizes["scene"], sizes["ap"], sizes["device"]
        for name, names, count in (
            ("device_names", self.device_names, self.devices),
            ("ap_names", self.ap_names, self.aps),
        ):
            if names is not None and len(names) != count:
                raise InputError(f"{name} has {len(names)} names, but there are {count}.")
        self._listed = None
        if "active" not in self._variables:
            self._listed = active_from_indices(
                finder, self.scenes, self.devices, self._base, axes.get("active"), self.notes
            )
        if self._variables[self._signal].array.dtype.kind != "c" and "part" not in self._readings[self._signal].axes:
            self.notes.append(
                f"Warning: {self._signal} is real. If its imaginary part is apart, "
                f"give variables.{self._signal}=[REAL,IMAG]."
            )

    def bytes_per_scene(self) -> int:
        """While it is read and checked."""
        sizes = [
            math.prod(each.shape) // (self.scenes if "scene" in self._readings[name].axes else 1)
            for name, each in self._variables.items()
        ]
        return 48 * sum(sizes) + 16 * self.aps * self.devices

    def _split_aps(self, y: np.ndarray) -> np.ndarray:
        """[scenes, 1, pilot_length, every antenna] to one block per AP, padded with zeros."""
        total, counts = y.shape[-1], self._antennas
        counts = np.broadcast_to(total // self.aps if counts is None else counts, self.aps).astype(int)
        if counts.sum() != total:
            raise InputError(
                f"y has {total} antennas in all, but {self.aps} APs with these antenna counts have {counts.sum()}."
            )
        own = np.arange(counts.max()) < counts[:, None]
        columns = ((counts.cumsum() - counts)[:, None] + np.arange(counts.max())) * own
        return np.where(own[:, None], y[:, 0][..., columns].transpose(0, 2, 1, 3), 0)

    def _antenna_counts(self) -> np.ndarray | None:
        columns, axes = self._variables[self._signal].columns, self._readings[self._signal].axes
        if columns is None or self._antennas is not None:
            return self._antennas
        by_ap = (
            np.moveaxis(columns, axes.index("ap") - len(axes) + 2, 0).reshape(self.aps, -1)
            if "ap" in axes
            else columns[None]
        )
        if (by_ap != by_ap[:, :1]).any():
            raise InputError("An AP's antenna count differs from scene to scene.")
        return by_ap[:, 0]

    def read(self, start: int = 0, count: int | None = None) -> Scene:
        end = self.scenes if count is None else min(self.scenes, start + count)
        require_memory(
            (end - start) * self.bytes_per_scene(),
            f"Reading {end - start:,} scene(s) of {self.path.name}",
            "Read fewer at a time.",
        )
        with reading(self.path):
            arrays = {
                name: arranged(name, each, self._readings[name], slice(start, end))
                for name, each in self._variables.items()
            }
        if "ap_antenna" in self._readings[self._signal].axes:
            arrays["y"] = self._split_aps(arrays["y"])
        if "gains_db" in arrays:
            arrays["gains"] = 10 ** (arrays.pop("gains_db").astype(float) / 10)
        if "serving_ap" in arrays:
            arrays["serving_ap"] = arrays["serving_ap"].astype(float) - self._base
        active = arrays.pop("active", None)
        if self._listed is not None:
            active = np.stack([np.isin(np.arange(self.devices), each) for each in self._listed[start:end]])
        try:
            observation = Observation(
                noise_power=self._noise,
                antennas=self._antenna_counts(),
                adjacency=self._adjacency,
                wrap_m=self._wrap,
                first_scene=start,
                **arrays,
            )
        except InputError as error:
            raise InputError(f"{self.path.name}{f', from scene {start} on' if start else ''}: {error}") from error
        return Scene(observation, None if active is None else torch.from_numpy(active != 0))


def read_scene(path: str | Path, **options: Any) -> Scene:
    """Every scene of a file at once. `options` are those of `SignalFile`."""
    with SignalFile(path, **options) as file:
        return file.read()
