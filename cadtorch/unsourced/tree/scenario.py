"""Seeded frames of unsourced random access: every device sends columns of one codebook."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from jaxtyping import Complex, Float
from torch import Tensor

from cadtorch._core.dft import DFTPilots, columns_of
from cadtorch._core.draws import Draws
from cadtorch._core.errors import InputError, check_choice, check_count, check_number
from cadtorch._core.limits import require_memory
from cadtorch._core.observation import Observation
from cadtorch.scenarios.pilots import checked_pilots, deployed_pilots, holds_matrix, repeat_warnings
from cadtorch.unsourced.frames import FrameScenario
from cadtorch.unsourced.tree.code import PAPER_PARITY, TreeCode


@dataclass(frozen=True, kw_only=True, eq=False)
class UnsourcedScenario(FrameScenario):
    """The defaults are the paper's sizes. See `Propagation` for the gains.

    Args:
        active: K. Devices that pick the same codeword collide, and their channels add.
        pilot_length: L, symbols per sub-slot.
        antennas: M, at each AP.
        ebn0_db: Eb/N0 at one antenna of the serving AP: SNR per symbol = Eb/N0 · message_bits / (sub-slots · L).
        message_bits: see `TreeCode`.
        block_bits: see `TreeCode`.
        parity_bits: see `TreeCode`.
        code_seed: for the parity checks.
        pilots: the codebook's kind, as in `Scenario`, or your own [pilot_length, 2^J]. Columns are scaled to ‖s‖² = L.
        fading: `frame` keeps one channel across the frame; `sub_slot` draws a new one in each.
        power_profile: the relative power of each sub-slot. It is scaled to a mean of 1, so Eb/N0 holds.
    """

    active: int = 300
    pilot_length: int = 100
    antennas: int = 300
    ebn0_db: float = 0.0
    message_bits: int = 96
    block_bits: int = 12
    parity_bits: list[int] = field(default_factory=lambda: list(PAPER_PARITY))
    pilots: Any = "unit_modulus"
    fading: str = "frame"
    power_profile: list[float] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        codewords, slots = 2**self.code.block_bits, self.code.sub_slots
        self._set(pilots=checked_pilots(self.pilots))
        if not isinstance(self.pilots, str):
            if self.pilots.shape[1:] != (codewords,):
                raise InputError(f"The codebook must be [pilot_length, {codewords}], not {list(self.pilots.shape)}.")
            self._set(pilot_length=self.pilots.shape[0])
        for name in ("active", "pilot_length"):
            check_count(f"scenario.{name}", getattr(self, name))
        check_choice("scenario.fading", self.fading, ("frame", "sub_slot"))
        if self.power_profile is not None and len(self.power_profile) != slots:
            raise InputError(f"scenario.power_profile has {len(self.power_profile)} values for {slots} sub-slots.")
        for power in self.power_profile or []:
            check_number("scenario.power_profile", power, 0, above=True)
        what = f"A codebook of {self.pilot_length} x {codewords:,} with one frame's scores"
        require_memory(self.bytes_per_scene(), what, "Lower scenario.block_bits, or use fewer APs or antennas.")

    def _warnings(self, seed: int) -> Iterator[str]:
        yield from super()._warnings(seed)
        yield from repeat_warnings(self.pilots, self.pilot_length, 2**self.block_bits, seed)

    @cached_property
    def code(self) -> TreeCode:
        """The outer code."""
        return TreeCode(self.message_bits, self.block_bits, self.parity_bits, self.code_seed)

    def bytes_per_scene(self) -> int:
        """For one frame, with its scores."""
        rows, codewords = self.code.sub_slots * self.aps, 2**self.block_bits
        signals = self.antennas * (24 * rows * self.pilot_length + 40 * self.aps * self.active)
        columns = codewords if holds_matrix(self.pilots) else self.active
        return signals + 40 * self.pilot_length * columns + 16 * rows * codewords

    @property
    def powers(self) -> Float[np.ndarray, " sub_slots"]:
        """A device's SNR per symbol in each sub-slot."""
        profile = np.array(self.power_profile or [1.0] * self.code.sub_slots)
        return 10 ** (self.ebn0_db / 10) * self.message_bits / self.pilot_length * profile / profile.sum()

    def codebook(self, seed: int = 0, device: torch.device | str = "cpu") -> Complex[Tensor, "pilot_length codewords"]:
        """The columns that the frames of this seed are made of."""
        codebook = deployed_pilots(self.pilots, self.pilot_length, 2**self.block_bits, seed, device)
        return codebook.matrix() if isinstance(codebook, DFTPilots) else codebook

    def _observe(self, bits: np.ndarray, draws: Draws, **network: Any) -> Observation:
        indices = self.code.encode(bits)
        frames, devices, slots = indices.shape
        codebook = deployed_pilots(self.pilots, self.pilot_length, 2**self.block_bits, draws.seed, draws.device)
        sent = torch.from_numpy(indices).to(draws.device)
        amplitudes = self._amplitudes(devices, 0.0, draws)
        y = sent.new_empty(frames, slots, self.aps, self.pilot_length, self.antennas, dtype=torch.complex64)
        for slot, power in enumerate(self.powers):
            if slot == 0 or self.fading == "sub_slot":
                channels = amplitudes * draws.complex_normal(f"fading/{slot}", self.aps, devices, self.antennas)
            y[:, slot] = (math.sqrt(power) * columns_of(codebook, sent[..., slot]))[:, None] @ channels
            y[:, slot] += draws.complex_normal(f"noise/{slot}", *y.shape[2:])
        gains = None
        if self.gain_law == "equal" and self.gains_db is None:  # only then does a codeword have a known gain
            powers = torch.from_numpy(np.tile(self.powers, frames)).float()
            gains = powers[:, None, None].expand(-1, self.aps, codebook.shape[1])
        return Observation(y.flatten(0, 1), codebook, 1.0, gains=gains, first_scene=draws.start * slots, **network)


def unsourced_paper(**changes: Any) -> UnsourcedScenario:
    """20 APs, L = 100, 4,096 codewords, M = 300, and the same gain on every link."""
    return UnsourcedScenario(**changes)


def unsourced_single_cell(**changes: Any) -> UnsourcedScenario:
    """One AP, after Fengler, Haghighatshoar, Jung and Caire."""
    changes.setdefault("aps", 1)
    return UnsourcedScenario(**changes)


def unsourced(**changes: Any) -> UnsourcedScenario:
    """A small set-up: 7 APs, 48-bit messages in 16 sub-slots, and 1,024 codewords."""
    code: dict[str, Any] = {"message_bits": 48, "block_bits": 10, "parity_bits": [0, *[7] * 12, 8, 10, 10]}
    sizes: dict[str, Any] = {"aps": 7, "radius_m": 1000.0, "active": 50, "pilot_length": 40, "antennas": 32}
    return UnsourcedScenario(**code | sizes | changes)
