"""Seeded frames of the coded scheme."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch

from cadtorch._core.draws import Draws
from cadtorch._core.errors import check_count
from cadtorch._core.limits import require_memory
from cadtorch._core.observation import Observation
from cadtorch.unsourced.coded.scheme import SIZE_NAMES, CodedScheme
from cadtorch.unsourced.frames import FrameScenario


@dataclass(frozen=True, kw_only=True, eq=False)
class CodedScenario(FrameScenario):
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
    aps: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("scenario.channel_uses", self.channel_uses)
        require_memory(self.bytes_per_scene(), "One frame", "Use fewer devices, channel uses, APs or antennas.")
        _ = self.code  # which checks the sizes

    @cached_property
    def code(self) -> CodedScheme:
        """The scheme that the devices use."""
        return CodedScheme(**{name: getattr(self, name) for name in SIZE_NAMES}, seed=self.code_seed)

    def bytes_per_scene(self) -> int:
        """To draw one frame."""
        return 40 * ((self.channel_uses + self.active) * self.aps * self.antennas + self.active * self.channel_uses)

    def _observe(self, bits: np.ndarray, draws: Draws, **network: Any) -> Observation:
        devices = bits.shape[1]
        y = draws.complex_normal("noise", self.aps, self.channel_uses, self.antennas)
        if devices:
            snr_db = self.ebn0_db + 10 * math.log10(self.message_bits / self.channel_uses)
            fading = draws.complex_normal("fading", self.aps, devices, self.antennas)
            waveforms = self.code.waveforms(torch.tensor(bits, dtype=torch.float32).to(draws.device))
            y += torch.einsum("fkn,fakm->fanm", waveforms, self._amplitudes(devices, snr_db, draws) * fading)
        return self.code.observe(y, 1.0, first_scene=draws.start, **network)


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
