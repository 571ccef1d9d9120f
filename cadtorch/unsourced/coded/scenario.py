"""Seeded frames of the coded scheme."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from cadtorch.core.draws import Draws
from cadtorch.core.errors import InputError, check_count, check_number
from cadtorch.core.limits import require_memory
from cadtorch.core.precision import full_precision
from cadtorch.scenarios.propagation import Propagation
from cadtorch.unsourced.bits import as_bits, as_bytes
from cadtorch.unsourced.coded.scheme import SIZE_NAMES, CodedScheme
from cadtorch.unsourced.tree.scenario import Frames


@dataclass(frozen=True, kw_only=True, eq=False)
class CodedScenario(Propagation):
    """One cell at the usual sizes, unless changed. A channel holds for a frame.

    See `Propagation` for the gains, and `CodedScheme` for the sizes.

    Args:
        active: K, the devices that send in each frame.
        antennas: M, at each AP.
        ebn0_db: Eb/N0 at one antenna of the serving AP, or at `reference_m` without power control. The SNR per chip is
            Eb/N0 · message_bits / channel_uses.
        code_seed: the scheme's seed.
    """

    active: int = 100
    antennas: int = 50
    ebn0_db: float = -12.3
    message_bits: int = 100
    channel_uses: int = 3200
    signature_bits: int | None = None
    check_bits: int = 12
    code_length: int | None = None
    pilot_length: int | None = None
    spreading: int | None = None
    code_seed: int = 0
    aps: int = 1
    gain_law: str = "equal"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("scenario.active", self.active, 0)
        for name in ("antennas", "channel_uses"):
            check_count(f"scenario.{name}", getattr(self, name))
        check_number("scenario.ebn0_db", self.ebn0_db, -100, 100)
        require_memory(self.bytes_per_scene(), "One frame", "Use fewer devices, channel uses, APs or antennas.")
        _ = self.code  # which checks the sizes

    @cached_property
    def code(self) -> CodedScheme:
        """The scheme that the devices use."""
        return CodedScheme(**{name: getattr(self, name) for name in SIZE_NAMES}, seed=self.code_seed)

    def bytes_per_scene(self) -> int:
        """To draw one frame."""
        return 40 * ((self.channel_uses + self.active) * self.aps * self.antennas + self.active * self.channel_uses)

    def sample(
        self, frames: int, seed: int = 0, *, start: int = 0, stream: str = "test", device: torch.device | str = "cpu"
    ) -> Frames:
        """Frames of random messages, seeded as `Scenario.sample` seeds scenes."""
        check_count("frames", frames)
        require_memory(frames * self.bytes_per_scene(), f"{frames:,} frames at once", "Draw fewer, and step `start`.")
        bits = Draws(seed, stream, start, frames).uniform("messages", self.active, self.message_bits) < 0.5
        return self._transmit(bits, Draws(seed, stream, start, frames, device))

    def transmit(self, messages: list[bytes], seed: int = 0, device: torch.device | str = "cpu") -> Frames:
        """One frame in which each of your messages is sent by a device of its own."""
        if not len(messages):
            raise InputError("There are no messages to send.")
        bits = torch.tensor(as_bits(messages, self.message_bits)).reshape(1, -1, self.message_bits)
        return self._transmit(bits, Draws(seed, "test", device=device))

    @full_precision
    def _transmit(self, bits: Tensor, draws: Draws) -> Frames:
        devices = bits.shape[1]
        y = draws.complex_normal("noise", self.aps, self.channel_uses, self.antennas)
        if devices:
            snr_db = self.ebn0_db + 10 * math.log10(self.message_bits / self.channel_uses)
            amplitudes = 10 ** ((snr_db + self.place_devices(devices, 0.0, draws).gains_db[..., None]) / 20)
            channels = amplitudes * draws.complex_normal("fading", self.aps, devices, self.antennas)
            waveforms = self.code.waveforms(bits.to(draws.device, torch.float32))
            y += torch.einsum("fkn,fakm->fanm", waveforms, channels)
        network = {"ap_positions": self.place_aps(draws.seed), "adjacency": self.adjacency, "wrap_m": self.wrap_m}
        observation = self.code.observe(y, 1.0, first_scene=draws.start, **network)
        return Frames(observation, [as_bytes(frame.numpy()) for frame in bits])


def unsourced_coded(**changes: Any) -> CodedScenario:
    """One cell: 3,200 channel uses, 100 bits and 50 antennas, the sizes at which FASURA was published."""
    return CodedScenario(**changes)


def unsourced_coded_cell_free(**changes: Any) -> CodedScenario:
    """49 APs with 2 antennas, under path loss and shadowing. All devices send with the same power."""
    network: dict[str, Any] = {
        "aps": 49,
        "antennas": 2,
        "gain_law": "path_loss",
        "power_control": 0.0,
        "ebn0_db": -10.0,
    }
    return CodedScenario(**network | changes)
