"""Frames of unsourced random access, and what the scenarios of both schemes share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from cadtorch._core.draws import Draws
from cadtorch._core.errors import InputError, check_count
from cadtorch._core.limits import require_memory
from cadtorch._core.observation import Observation
from cadtorch._core.precision import full_precision
from cadtorch.scenarios.propagation import Propagation
from cadtorch.unsourced.bits import as_bits, as_bytes


@dataclass(frozen=True)
class Frames:
    """The signals of a batch of frames, and beside them the messages, where those are known."""

    observation: Observation
    """Its scenes are the sub-slots, frame after frame. A frame of the coded scheme is one scene."""
    messages: list[list[bytes]] | None = None
    """[frame]: what was sent, where that is known."""


@dataclass(frozen=True, kw_only=True, eq=False)
class FrameScenario(Propagation, ABC):
    """In each frame, `active` devices send a message each. A scheme says what the APs then receive."""

    active: int
    antennas: int
    ebn0_db: float
    message_bits: int
    code_seed: int = 0
    gain_law: str = "equal"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("scenario.active", self.active, 0)
        check_count("scenario.antennas", self.antennas)
        self._check("ebn0_db", -100, 100)

    @abstractmethod
    def bytes_per_scene(self) -> int:
        """The memory that one frame takes."""

    @abstractmethod
    def _observe(self, bits: np.ndarray, draws: Draws, **network: Any) -> Observation:
        """The signals of the messages [frames, devices, message_bits]."""

    def sample(
        self, frames: int, seed: int = 0, *, start: int = 0, stream: str = "test", device: torch.device | str = "cpu"
    ) -> Frames:
        """Frames of random messages, seeded as `Scenario.sample` seeds scenes."""
        check_count("frames", frames)
        require_memory(frames * self.bytes_per_scene(), f"{frames:,} frames at once", "Draw fewer, and step `start`.")
        bits = Draws(seed, stream, start, frames).uniform("messages", self.active, self.message_bits) < 0.5
        return self._frames(bits.numpy(), Draws(seed, stream, start, frames, device))

    def transmit(self, messages: list[bytes], seed: int = 0, device: torch.device | str = "cpu") -> Frames:
        """One frame in which each of your messages is sent by a device of its own."""
        if not len(messages):
            raise InputError("There are no messages to send.")
        bits = as_bits(messages, self.message_bits).reshape(1, -1, self.message_bits)
        return self._frames(bits, Draws(seed, "test", device=device))

    @full_precision
    def _frames(self, bits: np.ndarray, draws: Draws) -> Frames:
        self._warn(draws.seed)
        network = {"ap_positions": self.place_aps(draws.seed), "adjacency": self.adjacency, "wrap_m": self.wrap_m}
        return Frames(self._observe(bits, draws, **network), [as_bytes(frame) for frame in bits])

    def _amplitudes(self, devices: int, snr_db: float, draws: Draws) -> Float[Tensor, "frames aps devices 1"]:
        """√g of each link."""
        return 10 ** ((snr_db + self.place_devices(devices, 0.0, draws).gains_db[..., None]) / 20)
