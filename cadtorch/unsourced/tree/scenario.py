"""Seeded frames of unsourced random access: every device sends columns of one codebook."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from jaxtyping import Complex, Float
from torch import Tensor

from cadtorch.core.dft import DFTPilots, columns_of
from cadtorch.core.draws import Draws
from cadtorch.core.errors import InputError, check_choice, check_count, check_number
from cadtorch.core.limits import require_memory
from cadtorch.core.observation import Observation
from cadtorch.core.precision import full_precision
from cadtorch.scenarios.pilots import PILOT_KINDS, deployed_pilots, holds_matrix, own_pilots
from cadtorch.scenarios.propagation import Propagation
from cadtorch.unsourced.tree.code import PAPER_PARITY, TreeCode


@dataclass(frozen=True)
class Frames:
    """The signals of a batch of frames, and beside them the messages, where those are known."""

    observation: Observation
    """Its scenes are the sub-slots, frame after frame. A frame of the coded scheme is one scene."""
    messages: list[list[bytes]] | None = None
    """[frame]: what was sent, where that is known."""


@dataclass(frozen=True, kw_only=True, eq=False)
class UnsourcedScenario(Propagation):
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
    code_seed: int = 0
    pilots: Any = "unit_modulus"
    fading: str = "frame"
    power_profile: list[float] | None = None
    gain_law: str = "equal"

    def __post_init__(self) -> None:
        super().__post_init__()
        codewords, slots = 2**self.code.block_bits, self.code.sub_slots
        if isinstance(self.pilots, str):
            check_choice("scenario.pilots", self.pilots, PILOT_KINDS)
        else:
            self._set(pilots=own_pilots(self.pilots))
            if self.pilots.shape[1:] != (codewords,):
                raise InputError(f"The codebook must be [pilot_length, {codewords}], not {list(self.pilots.shape)}.")
            self._set(pilot_length=self.pilots.shape[0])
        for name in ("active", "pilot_length", "antennas"):
            check_count(f"scenario.{name}", getattr(self, name))
        check_number("scenario.ebn0_db", self.ebn0_db, -100, 100)
        check_choice("scenario.fading", self.fading, ("frame", "sub_slot"))
        if self.power_profile is not None and len(self.power_profile) != slots:
            raise InputError(f"scenario.power_profile has {len(self.power_profile)} values for {slots} sub-slots.")
        for power in self.power_profile or []:
            check_number("scenario.power_profile", power, 0, above=True)
        what = f"A codebook of {self.pilot_length} x {codewords:,} with one frame's scores"
        require_memory(self.bytes_per_scene(), what, "Lower scenario.block_bits, or use fewer APs or antennas.")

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

    def sample(
        self, frames: int, seed: int = 0, *, start: int = 0, stream: str = "test", device: torch.device | str = "cpu"
    ) -> Frames:
        """Frames of random messages, seeded as `Scenario.sample` seeds scenes."""
        check_count("frames", frames)
        bits = Draws(seed, stream, start, frames).uniform("messages", self.active, self.message_bits) < 0.5
        return self._transmit(self.code.encode(bits.numpy()), Draws(seed, stream, start, frames, device))

    def transmit(self, messages: list[bytes], seed: int = 0, device: torch.device | str = "cpu") -> Frames:
        """One frame in which each of your messages is sent by a device of its own."""
        if not len(messages):
            raise InputError("There are no messages to send.")
        return self._transmit(self.code.encode(messages)[None], Draws(seed, "test", device=device))

    @full_precision
    def _transmit(self, indices: np.ndarray, draws: Draws) -> Frames:
        frames, devices, slots = indices.shape
        require_memory(frames * self.bytes_per_scene(), f"{frames:,} frames at once", "Draw fewer, and step `start`.")
        codebook = deployed_pilots(self.pilots, self.pilot_length, 2**self.block_bits, draws.seed, draws.device)
        sent = torch.from_numpy(indices).to(draws.device)
        amplitudes = 10 ** (self.place_devices(devices, 0.0, draws).gains_db[..., None] / 20)
        y = sent.new_empty(frames, slots, self.aps, self.pilot_length, self.antennas, dtype=torch.complex64)
        for slot, power in enumerate(self.powers):
            if slot == 0 or self.fading == "sub_slot":
                channels = amplitudes * draws.complex_normal(f"fading/{slot}", self.aps, devices, self.antennas)
            y[:, slot] = (math.sqrt(power) * columns_of(codebook, sent[..., slot]))[:, None] @ channels
            y[:, slot] += draws.complex_normal(f"noise/{slot}", *y.shape[2:])
        gains = None
        if self.gain_law == "equal" and self.gains_db is None:  # only then does a codeword have a known gain
            gains = (
                torch.from_numpy(np.tile(self.powers, frames))
                .float()[:, None, None]
                .expand(-1, self.aps, codebook.shape[1])
            )
        observation = Observation(
            y.flatten(0, 1),
            codebook,
            1.0,
            ap_positions=self.place_aps(draws.seed),
            adjacency=self.adjacency,
            wrap_m=self.wrap_m,
            gains=gains,
            first_scene=draws.start * slots,
        )
        return Frames(observation, [self.code.messages(frame) for frame in indices])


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
