"""A file of received signals, read as scenes."""

import math
import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch

from cadtorch._core.assumptions import FILE_FORMATS, KEYS
from cadtorch._core.errors import InputError, check_choice, check_count, check_format
from cadtorch._core.limits import require_memory
from cadtorch._core.observation import Observation
from cadtorch._core.scene import Scene
from cadtorch._engine.decision.gain_check import gains_warning
from cadtorch.io.containers.archive import reading
from cadtorch.io.containers.variables import Finder, Variable
from cadtorch.io.signals.arrange import antenna_counts, arranged, split_aps
from cadtorch.io.signals.axes import LAYOUTS, Facts, Stated
from cadtorch.io.signals.frames import resolve_frames
from cadtorch.io.signals.noise import noise_of, noise_warning
from cadtorch.io.signals.order import check_order
from cadtorch.io.signals.settings import DFT_VARIABLES, assumptions_in, dft_in, scheme_in
from cadtorch.io.signals.truth import active_from_indices, is_mask
from cadtorch.unsourced import CodedScheme

FIRST_FORMATS = FILE_FORMATS | {"dft_rows": 2, "prior": 3, "symbols": 3}
"""The format that brought each variable. A file is of the lowest that holds it, so that an earlier release refuses what
it would misread. `channel_covariance` needs none, since such a release has no detector that would use it."""
FORMAT = max(FIRST_FORMATS.values())
VARIABLES = (
    *LAYOUTS,
    *("noise_power", "noise_power_dbm", "antennas", "adjacency", "wrap_m", "device_names", "ap_names"),
    *("parity_bits", "parity_checks", "code_seed", "messages", "prior", "symbols"),
    *KEYS,
    *DFT_VARIABLES,
)
_SAMPLES = ("y", "pilots")
_CHECKED_SCENES = 8
_CHECKED_BYTES = 2**26


class SignalFile:
    """An open .npz, .mat, HDF5 or .pt file. `read` takes some of its scenes; `notes` says what was inferred.

    Args:
        path: the file.
        variables: the file's name for a variable, such as {"y": "Y"}, or its real and imaginary parts' names.
        axes: a variable's order of axes, such as {"y": ["pilot", "antenna", "ap"]}.
        noise_power: one number or one per AP, in the units of |y|², or `auto`; in place of the file's.
        noise_power_dbm: the same in dBm, for |y|² in watts.
        index_base: the first index in `serving_ap` and in lists of active devices; by default 1 in .mat, else 0.
        sub_slots: how many each frame has, for a file of unsourced frames without `parity_bits`.
        scheme: for a file of coded frames that does not hold its own. They need no pilots and no noise power.
        allowances: what the receiver assumes, as in `Observation`. Each that is not None takes the place of the file's.
    """

    gains_warning: str | None
    """The line of `notes`, if there is one, that matters only to detectors that know the gains."""

    def __init__(
        self,
        path: str | Path,
        *,
        variables: Mapping[str, Any] | None = None,
        axes: Mapping[str, Sequence[str] | None] | None = None,
        noise_power: Any = None,
        noise_power_dbm: Any = None,
        index_base: int | None = None,
        sub_slots: int | None = None,
        scheme: CodedScheme | None = None,
        **allowances: Any,
    ) -> None:
        self.notes: list[str] = []
        for name in variables or {}:
            check_choice("A key of variables", name, VARIABLES)
        for name in axes or {}:
            check_choice("A key of axes", name, LAYOUTS)
        if index_base not in (None, 0, 1):
            raise InputError(f"index_base must be 0 or 1, not {index_base}.")
        if sub_slots is not None:
            check_count("sub_slots", sub_slots)
        with ExitStack() as stack:
            self.finder = Finder(path, stack, variables or {}, self.notes)
            self.path = self.finder.path
            self._base = int(self.finder.matlab) if index_base is None else index_base
            version = self.finder.whole_number("cadtorch_format")
            if version is not None:
                check_format(path, version, FORMAT)
            self._dft = dft_in(self.finder, self._base)
            self.scheme_in_file = scheme_in(self.finder)
            self._scheme = self.scheme_in_file or scheme
            has_y = self.finder.sources("y") and not self.finder.mapping.get("covariance")
            self._signal = "y" if has_y else "covariance"
            self._variables = self._arrays()
            self._noise = noise_of(self.finder, noise_power, noise_power_dbm, optional=bool(self._scheme))
            self._prior = allowances.pop("prior", None)
            if self._prior is None and (prior := self.finder.numbers("prior")):
                self._prior = prior.read().squeeze()
            self.allowances, self._longest_delay = assumptions_in(self.finder, allowances)
            facts = self._facts(sub_slots)
            stated = self._stated_axes(axes or {}, exported=version is not None)
            self._find_axes(stated, facts)
            self._check_powers()
            if self._signal == "y" and not (stated.get("y") or self._scheme):
                padded = self._antennas is not None and len(set(self._antennas)) > 1
                if self._readings["y"].sub_slots == 1 and not padded:
                    check_order(self._variables, self._readings["y"], facts, self.notes)
            self._stack = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._stack.close()

    def _check_powers(self) -> None:
        if warning := noise_warning(self.read(0, 1).observation):
            self.notes.append(warning)
        self.gains_warning = None
        if self._variables.keys() & {"gains", "gains_db", "channel_covariance"}:
            count = min(_CHECKED_SCENES, max(1, _CHECKED_BYTES // self.bytes_per_scene()))
            self.gains_warning = gains_warning(self.read(0, count))
        if self.gains_warning:
            self.notes.append(self.gains_warning)

    def _arrays(self) -> dict[str, Variable]:
        """The variables whose axes must be told apart."""
        finder, signal = self.finder, self._signal
        if not finder.sources("pilots") and finder.sources("codebook"):
            finder.mapping = {**finder.mapping, "pilots": "codebook"}
        names = [name for name in LAYOUTS if name not in ("y", "covariance", "active") or name == signal]
        arrays = {name: variable for name in names if (variable := finder.numbers(name, name in _SAMPLES))}
        if self._dft:  # only its shape is needed, to find the other variables' axes
            arrays["pilots"] = Variable("The DFT's matrix", np.broadcast_to(0j, self._dft.shape))
        if self._scheme:  # it has no pilots, but a stand-in of a frame's length shows which axis is time
            arrays["pilots"] = Variable("A coded frame", np.ones((self._scheme.channel_uses, 1), np.complex64))
        for name, shown in ((signal, "y"), ("pilots", "pilots")):
            if name not in arrays:
                raise InputError(
                    f"The variable {shown} is missing. {finder.listing()} Name yours with variables.{shown}=NAME."
                )
        if "gains" in arrays and "gains_db" in arrays:
            del arrays["gains" if finder.mapping.get("gains_db") else "gains_db"]
        if is_mask(finder, arrays["pilots"].shape) and (active := finder.numbers("active")):
            arrays["active"] = active
        if "ap_positions" in arrays and arrays["ap_positions"].is_complex:
            points = arrays["ap_positions"].read().reshape(-1)
            arrays["ap_positions"] = Variable("ap_positions", np.stack([points.real, points.imag], 1))
        return arrays

    def _facts(self, sub_slots: int | None) -> Facts:
        """Read the small variables, some of which give the number of APs."""
        finder = self.finder
        self._antennas, self._wrap = finder.vector("antennas"), finder.number("wrap_m")
        adjacency = finder.numbers("adjacency")
        self._adjacency = adjacency and adjacency.read()
        self.device_names, self.ap_names = finder.texts("device_names"), finder.texts("ap_names")
        per_ap = (None if isinstance(self._noise, str) else self._noise, self._antennas, self.ap_names)
        counts = {len(each) for each in per_ap if each is not None and len(each) > 1}
        counts.update(adjacency.shape[:1] if adjacency else ())
        if len(counts) > 1:
            raise InputError(
                f"noise_power, antennas, ap_names and adjacency disagree on the number of APs: {sorted(counts)}."
            )
        parity = finder.vector("parity_bits")
        return Facts(
            aps=min(counts, default=None),
            matlab=finder.matlab,
            unequal_antennas=self._antennas is not None and len(self._antennas) > 1,
            max_delay=self._longest_delay,
            sub_slots=sub_slots if parity is None else len(parity),
            data_symbols=self.allowances.data_symbols,
        )

    def _stated_axes(self, axes: Stated, exported: bool) -> Stated:
        """The user's orders. A file that cadtorch wrote is otherwise in the documented ones."""
        stated = dict(axes)
        if exported:
            stated = {name: axes.get(name) or LAYOUTS[name] for name in self._variables}
        is_matrix = exported and not axes.get("pilots") and len(self._variables["pilots"].shape) == 2
        if is_matrix or self._dft or self._scheme:
            stated["pilots"] = ("pilot", "device")
        return stated

    def _find_axes(self, stated: Stated, facts: Facts) -> None:
        """Settle which axis is which, and read what depends on the sizes."""
        self._variables, self._readings, sizes = resolve_frames(
            self._variables, self._signal, stated, facts, self.notes
        )
        self.scenes, self.aps, self.devices = sizes["scene"], sizes["ap"], sizes["device"]
        for axis, names in (("device", self.device_names), ("ap", self.ap_names)):
            if names is not None and len(names) != sizes[axis]:
                raise InputError(f"{axis}_names has {len(names)} names, but there are {sizes[axis]}.")
        signal, signal_reading = self._variables[self._signal], self._readings[self._signal]
        if self._antennas is None:
            self._antennas = antenna_counts(signal, signal_reading, self.aps)
        self._listed = None
        if "active" not in self._variables:
            self._listed = active_from_indices(self.finder, self.scenes, self.devices, self._base, stated.get("active"))
        if not signal.is_complex and "part" not in signal_reading.axes:
            self.notes.append(
                f"Warning: {self._signal} is real. If its imaginary part is apart, "
                f"give variables.{self._signal}=[REAL,IMAG]."
            )

    def _stored(self) -> dict[str, Variable]:
        """The variables to read, which DFT pilots are not."""
        return {name: each for name, each in self._variables.items() if not (self._dft and name == "pilots")}

    def bytes_per_scene(self) -> int:
        """The memory that a scene takes while it is read and checked."""
        sizes = [
            math.prod(each.shape) // (self.scenes if "scene" in self._readings[name].axes else 1)
            for name, each in self._stored().items()
        ]
        return 48 * sum(sizes) + 16 * self.aps * self.devices

    def read(self, start: int = 0, count: int | None = None) -> Scene:
        """`count` scenes from `start` on, or all that follow."""
        end = self.scenes if count is None else min(self.scenes, start + count)
        require_memory(
            (end - start) * self.bytes_per_scene(),
            f"Reading {end - start:,} scene(s) of {self.path.name}",
            "Read fewer at a time.",
        )
        with reading(self.path):
            arrays: dict[str, Any] = {
                name: arranged(name, each, self._readings[name], slice(start, end))
                for name, each in self._stored().items()
            }
        arrays.setdefault("pilots", self._dft)
        if "ap_antenna" in self._readings[self._signal].axes:
            arrays["y"] = split_aps(arrays["y"], self.aps, self._antennas)
        if "gains_db" in arrays:
            arrays["gains"] = 10 ** (arrays.pop("gains_db").astype(float) / 10)
        if "serving_ap" in arrays:
            arrays["serving_ap"] = arrays["serving_ap"].astype(float) - self._base
        active = arrays.pop("active", None)
        if self._listed is not None:
            active = np.stack([np.isin(np.arange(self.devices), each) for each in self._listed[start:end]])
        extra_rows = arrays[self._signal].shape[2] - arrays["pilots"].shape[-2] - self.allowances.data_symbols
        arrays["prior"] = self._prior[start:end] if np.ndim(self._prior) == 2 else self._prior
        try:
            observation = Observation(
                noise_power=self._noise,
                antennas=self._antennas,
                adjacency=self._adjacency,
                wrap_m=self._wrap,
                first_scene=start,
                **self.allowances.changed(max_delay=max(extra_rows, self.allowances.max_delay)).stated(),
                **arrays,
            )
            if extra_rows > self.allowances.max_delay:
                observation = observation.allowing(max_delay=self.allowances.max_delay)
        except InputError as error:
            raise InputError(f"{self.path.name}{f', from scene {start} on' if start else ''}: {error}") from error
        truth = None if active is None else torch.from_numpy(active != 0)
        return Scene(observation, truth, symbols=self._symbols(start, end))

    def _symbols(self, start: int, end: int) -> Any:
        """The data that were sent, if the file has them."""
        symbols = self.finder.numbers("symbols") if self.allowances.data_symbols else None
        if symbols is None:
            return None
        shape = (self.scenes, self.devices, self.allowances.data_symbols)
        if [size for size in symbols.shape if size > 1] != [size for size in shape if size > 1]:
            raise InputError(f"{symbols} must be [scenes, devices, data_symbols] = {list(shape)}.")
        rows = slice(start, end) if self.scenes > 1 else slice(None)
        return np.reshape(symbols.array[(rows, *[slice(None)] * (len(symbols.shape) - 1))], (-1, *shape[1:])) + 0j


def read_scene(path: str | Path, **options: Any) -> Scene:
    """Every scene of a file at once. `options` are those of `SignalFile`, whose warnings are issued."""
    with SignalFile(path, **options) as file:
        for note in file.notes:
            if note.startswith("Warning: "):
                warnings.warn(note.removeprefix("Warning: "), stacklevel=2)
        return file.read()
