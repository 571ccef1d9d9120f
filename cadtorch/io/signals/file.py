"""A file of received signals, read as scenes."""

import math
import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import scipy.sparse
import torch

from cadtorch.core.assumptions import KEYS as ALLOWANCES
from cadtorch.core.errors import InputError, check_choice, check_count
from cadtorch.core.formats import check_format
from cadtorch.core.limits import require_memory
from cadtorch.core.observation import Observation
from cadtorch.core.scene import Scene
from cadtorch.decision.gain_check import gains_warning
from cadtorch.io.containers.archive import reading
from cadtorch.io.containers.variables import Finder, Variable
from cadtorch.io.signals.allowances import allowances_of
from cadtorch.io.signals.arrange import antenna_counts, arranged, split_aps
from cadtorch.io.signals.axes import LAYOUTS, Facts, show
from cadtorch.io.signals.coded import scheme_in
from cadtorch.io.signals.dft import VARIABLES as DFT_VARIABLES
from cadtorch.io.signals.dft import dft_in
from cadtorch.io.signals.frames import resolve_frames
from cadtorch.io.signals.noise import noise_of, noise_warning
from cadtorch.io.signals.order import better_order
from cadtorch.io.signals.resolve import fits
from cadtorch.io.signals.truth import active_from_indices, is_mask
from cadtorch.unsourced import CodedScheme

FORMAT = 4
"""Format 2 adds delays, offsets, tones, angular spread and `dft_rows`; format 3 the other assumptions, `prior` and
`symbols`; and format 4 `max_doppler`. An earlier release would pass over those. A file is of the lowest format that
holds it. `channel_covariance` needs none, since a release that passes it over has no detector that would use it."""
VARIABLES = (
    *LAYOUTS,
    *("noise_power", "noise_power_dbm", "antennas", "adjacency", "wrap_m", "device_names", "ap_names"),
    *("parity_bits", "parity_checks", "code_seed", "messages", "prior", "symbols"),
    *ALLOWANCES,
    *DFT_VARIABLES,
)
_SAMPLES = ("y", "pilots")
_CHECKED_SCENES, _ORDER_SCENES = 8, 32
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
        allowances: `max_delay`, `max_cfo`, `tones` and the like, as in `Observation`. Each that is not None takes the
            place of the file's.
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
            version = self.finder.vector("cadtorch_format")
            if version is not None:
                check_format(path, int(version[0]), FORMAT)
            self._dft = dft_in(self.finder, self._base)
            self.scheme_in_file = scheme_in(self.finder)
            self._scheme = self.scheme_in_file or scheme
            self._variables = self._arrays()
            self._noise = noise_of(self.finder, noise_power, noise_power_dbm, optional=bool(self._scheme))
            prior = allowances.pop("prior", None)
            self._prior = (
                prior if prior is not None or not (own := self.finder.numbers("prior")) else own.read().squeeze()
            )
            self.allowances, self._longest_delay = allowances_of(self.finder, allowances)
            self._find(dict(axes or {}), sub_slots, exported=version is not None)
            self._check_powers()
            if version is None and not (axes or {}).get("y"):
                self._check_order()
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

    def _check_order(self) -> None:
        """Sizes alone cannot tell scenes, APs and antennas apart, unless other variables have some of them."""
        if self._signal != "y" or self._scheme or self._readings["y"].sub_slots > 1 or self._antennas is not None:
            return
        axes, count = self._readings["y"].axes, max(2, min(_ORDER_SCENES, _CHECKED_BYTES // self.bytes_per_scene()))
        y = self.read(0, count).observation.y
        assert y is not None
        order = better_order(y, axes)
        if order is not None and fits(self._variables, {"y": order}, self._facts):
            found = f"By what its signals share, {self._variables['y']} looks like {show(order)}, not {show(axes)}."
            cure = f"State the order: axes.y={show(order)} or axes.y={show(axes)}."
            if "antenna" in order and order.index("antenna") != [axis for axis in axes if axis].index("antenna"):
                raise InputError(f"{found} {cure}")
            self.notes.append(f"Warning: {found} Devices that stand still can look so too. {cure}")

    def _arrays(self) -> dict[str, Variable]:
        finder = self.finder
        if not finder.sources("pilots") and finder.sources("codebook"):
            finder.mapping = {**finder.mapping, "pilots": "codebook"}
        signal = "covariance" if finder.mapping.get("covariance") or not finder.sources("y") else "y"
        names = [name for name in LAYOUTS if name not in ("y", "covariance", "active") or name == signal]
        arrays = {name: variable for name in names if (variable := finder.numbers(name, name in _SAMPLES))}
        if self._dft:  # its shape takes part in finding the axes
            arrays["pilots"] = Variable("The DFT's matrix", np.broadcast_to(0j, self._dft.shape))
        if self._scheme:  # a stand-in, as in `CodedScheme.observe`, which tells the axis of the channel uses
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
        for name, variable in arrays.items():
            if scipy.sparse.issparse(variable.array):
                arrays[name] = replace(variable, array=variable.array.toarray())
            elif name == "ap_positions" and variable.array.dtype.kind == "c":
                points = variable.read().reshape(-1)
                arrays[name] = Variable(name, np.stack([points.real, points.imag], 1))
        return arrays

    def _find(self, axes: dict[str, Any], sub_slots: int | None, exported: bool) -> None:
        finder = self.finder
        self._signal = "y" if "y" in self._variables else "covariance"
        self._antennas = finder.vector("antennas")
        adjacency, wrap = finder.numbers("adjacency"), finder.vector("wrap_m")
        self._adjacency, self._wrap = adjacency and adjacency.read(), None if wrap is None else float(wrap[0])
        self.device_names, self.ap_names = finder.texts("device_names"), finder.texts("ap_names")
        per_ap = (None if isinstance(self._noise, str) else self._noise, self._antennas, self.ap_names)
        counts = [len(each) for each in per_ap if each is not None and len(each) > 1]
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
        if self._dft or self._scheme:
            axes["pilots"] = ("pilot", "device")
        parity = finder.vector("parity_bits")
        self._facts = facts = Facts(
            sizes={"ap": counts[0]} if counts else {},
            matlab=finder.matlab,
            unequal_antennas=self._antennas is not None and len(self._antennas) > 1,
            max_delay=self._longest_delay,
            sub_slots=sub_slots if parity is None else len(parity),
            data_symbols=self.allowances.data_symbols,
        )
        self._variables, self._readings, sizes = resolve_frames(self._variables, self._signal, axes, facts, self.notes)
        self.scenes, self.aps, self.devices = sizes["scene"], sizes["ap"], sizes["device"]
        for name, names, count in (
            ("device_names", self.device_names, self.devices),
            ("ap_names", self.ap_names, self.aps),
        ):
            if names is not None and len(names) != count:
                raise InputError(f"{name} has {len(names)} names, but there are {count}.")
        if self._antennas is None:
            self._antennas = antenna_counts(self._variables[self._signal], self._readings[self._signal], self.aps)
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

    def _stored(self) -> dict[str, Variable]:
        return {name: each for name, each in self._variables.items() if not (self._dft and name == "pilots")}

    def bytes_per_scene(self) -> int:
        """While it is read and checked."""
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
        return Scene(
            observation, None if active is None else torch.from_numpy(active != 0), symbols=self._symbols(start, end)
        )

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
