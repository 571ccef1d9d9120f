"""How a pilot arrives: late, off frequency, or over several paths."""

from dataclasses import dataclass

import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor

from cadtorch.core.draws import Draws
from cadtorch.core.errors import InputError, check_count, check_number
from cadtorch.scenarios.block import Block
from cadtorch.scenarios.pilots import phasor

_PATHS = 3


def detuned(pilots: Complex[Tensor, "*links pilot_length most"], cycles: Float[Tensor, "*links most"]) -> Tensor:
    """Each pilot turned through its number of cycles over its length."""
    time = torch.arange(pilots.shape[-2], device=pilots.device)[:, None] / pilots.shape[-2]
    return pilots * phasor(time * cycles[..., None, :])


def delayed(
    pilots: Complex[Tensor, "*links pilot_length most"], delay: Int[Tensor, "*links most"], most: int
) -> Tensor:
    """Each pilot moved down by its delay, in a window `most` symbols longer."""
    rows = pilots.shape[-2] + most
    padded = torch.nn.functional.pad(pilots, (0, 0, 0, most)).expand(*delay.shape[:-1], -1, -1)
    return padded.gather(-2, (torch.arange(rows, device=pilots.device)[:, None] - delay[..., None, :]) % rows)


def on_subcarriers(
    pilots: Complex[Tensor, "*links pilot_length most"], delay_s: Float[Tensor, "*links most"], spacing_hz: float
) -> Tensor:
    """Each pilot with the phase slope that its delay gives over adjacent subcarriers."""
    return detuned(pilots, -delay_s * spacing_hz * pilots.shape[-2])


@dataclass(frozen=True, kw_only=True, eq=False)
class Timing(Block):
    """The pilot runs in time, unless `subcarrier_spacing_hz` lays it on adjacent subcarriers of one OFDM symbol.

    Args:
        max_delay: each link is 0 to this many whole symbols late, and y has that many more rows.
        max_cfo: each device's frequency offset is uniform within ± this many cycles over the pilot.
        subcarrier_spacing_hz: Δf.
        max_delay_s: on subcarriers, each path of each link has a delay uniform from 0 to this.
        paths: of each link, with `max_delay_s`. They fade independently, and each is 3 dB below the one before.
    """

    max_delay: int = 0
    max_cfo: float = 0.0
    subcarrier_spacing_hz: float | None = None
    max_delay_s: float = 0.0
    paths: int = _PATHS

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("scenario.max_delay", self.max_delay, 0)
        check_number("scenario.max_cfo", self.max_cfo, 0)
        check_count("scenario.paths", self.paths, 1, 64)
        if self.subcarrier_spacing_hz is None:
            if self.max_delay_s or self.paths != _PATHS:
                raise InputError(
                    "scenario.max_delay_s and scenario.paths need scenario.subcarrier_spacing_hz. "
                    "For a pilot that runs in time, use scenario.max_delay."
                )
            return
        check_number("scenario.subcarrier_spacing_hz", self.subcarrier_spacing_hz, 0, above=True)
        check_number("scenario.max_delay_s", self.max_delay_s, 0, 1 / self.subcarrier_spacing_hz)
        if self.max_delay or self.max_cfo:
            raise InputError(
                "scenario.max_delay and scenario.max_cfo are for a pilot that runs in time, but "
                "scenario.subcarrier_spacing_hz lays it on subcarriers. There, scenario.max_delay_s sets the delays."
            )

    def _path_shares(self) -> list[float]:
        """Each path's share of the scattered power."""
        powers = [0.5**path for path in range(self.paths if self.max_delay_s else 1)]
        return [power / sum(powers) for power in powers]

    def _path_delays(self, aps: int, most: int, draws: Draws) -> Float[Tensor, "paths scenes aps most"] | None:
        """In seconds, earliest first."""
        if not self.max_delay_s:
            return None
        return self.max_delay_s * draws.uniform("path delays", aps, most, self.paths).sort().values.movedim(-1, 0)

    def _arrive(self, pilots: Complex[Tensor, "scenes 1 pilot_length most"], aps: int, draws: Draws) -> Tensor:
        """The pilots with their offsets and delays in time: [scenes, 1 or aps, rows, most]."""
        most = pilots.shape[-1]
        if self.max_cfo:
            pilots = detuned(pilots, self.max_cfo * (2 * draws.common().uniform("offsets", 1, most) - 1))
        if self.max_delay:
            pilots = delayed(pilots, (draws.words("delays", aps, most) >> 1) % (self.max_delay + 1), self.max_delay)
        return pilots
