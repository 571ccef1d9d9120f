"""What a device sends, a pilot and any data, and how it arrives: late, off frequency, or over several paths."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from cadtorch._core.draws import Draws
from cadtorch._core.errors import InputError, check_choice, check_count, check_number
from cadtorch._core.linalg import phasor
from cadtorch._engine.signal.modulation import MODULATIONS, raised_cosine
from cadtorch.scenarios.block import Block

_PATHS = 3

Sent = Complex[Tensor, "*links symbols most"]


def detuned(sent: Sent, cycles: Float[Tensor, "*links most"], pilot_length: int) -> Tensor:
    """Each device's symbols, turned through its number of cycles over the length of a pilot."""
    time = torch.arange(sent.shape[-2], device=sent.device)[:, None] / pilot_length
    return sent * phasor(time * cycles[..., None, :])


def delayed(sent: Sent, delay: Float[Tensor, "*links most"], rows: int) -> Tensor:
    """Each device's symbols, moved down by its delay in whole symbols, in a window of `rows`."""
    padded = torch.nn.functional.pad(sent, (0, 0, 0, rows - sent.shape[-2])).expand(*delay.shape[:-1], -1, -1)
    return padded.gather(-2, (torch.arange(rows, device=sent.device)[:, None] - delay.long()[..., None, :]) % rows)


def pulse_shaped(sent: Sent, delay: Float[Tensor, "*links most"], rows: int, rolloff: float) -> Tensor:
    """y[k] = Σ_l sent[l] p(k - l - delay) for k below `rows`, with the raised cosine p and a real delay."""
    length = sent.shape[-2]
    lags = torch.arange(1 - length, rows, device=sent.device)
    pulse = raised_cosine(lags - delay[..., None], rolloff)
    spectrum = torch.fft.fft(sent.mT, len(lags)) * torch.fft.fft(pulse)
    return torch.fft.ifft(spectrum)[..., length - 1 :].mT


def on_subcarriers(pilots: Sent, delay_s: Float[Tensor, "*links most"], spacing_hz: float) -> Tensor:
    """Each pilot with the phase slope that its delay gives over adjacent subcarriers."""
    return detuned(pilots, -delay_s * spacing_hz * pilots.shape[-2], pilots.shape[-2])


@dataclass(frozen=True, kw_only=True, eq=False)
class Timing(Block):
    """The pilot runs in time, unless `subcarrier_spacing_hz` lays it on adjacent subcarriers of one OFDM symbol.

    Args:
        pilot_length: L.
        data_symbols: this many random symbols follow the pilot, at its mean power, and y has that many more rows.
        modulation: of the data: `qpsk`, `bpsk` or `16qam`.
        max_delay: each link is 0 to this many whole symbols late, and y has that many more rows.
        rolloff: symbols are raised cosines with this roll-off, from 0 to 1, and each delay is any real number up to
            `max_delay`. What their tails carry outside y is lost.
        max_cfo: each device's frequency offset is uniform within ± this many cycles over the pilot.
        max_doppler: each link fades through the pilot and the data by Jakes' model, with this largest Doppler shift, in
            cycles over the pilot. A line of sight turns at one shift, that of a random direction.
        subcarrier_spacing_hz: Δf.
        max_delay_s: on subcarriers, each path of each link has a delay uniform from 0 to this.
        paths: of each link, with `max_delay_s`. They fade independently, and each is 3 dB below the one before.
    """

    pilot_length: int = 16
    data_symbols: int = 0
    modulation: str = "qpsk"
    max_delay: int = 0
    rolloff: float | None = None
    max_cfo: float = 0.0
    max_doppler: float = 0.0
    subcarrier_spacing_hz: float | None = None
    max_delay_s: float = 0.0
    paths: int = _PATHS

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("scenario.pilot_length", self.pilot_length)
        check_count("scenario.data_symbols", self.data_symbols, 0)
        check_choice("scenario.modulation", self.modulation, MODULATIONS)
        check_count("scenario.max_delay", self.max_delay, 0)
        self._check("rolloff", 0, 1)
        self._check("max_cfo", 0)
        check_number("scenario.max_doppler, in cycles over the pilot,", self.max_doppler, 0, self.pilot_length / 2)
        check_count("scenario.paths", self.paths, 1, 64)
        if self.subcarrier_spacing_hz is None:
            if self.max_delay_s or self.paths != _PATHS:
                raise InputError(
                    "scenario.max_delay_s and scenario.paths need scenario.subcarrier_spacing_hz. "
                    "For a pilot that runs in time, use scenario.max_delay."
                )
            return
        self._check("subcarrier_spacing_hz", 0, above=True)
        self._check("max_delay_s", 0, 1 / self.subcarrier_spacing_hz)
        if self.max_delay or self.max_cfo or self.max_doppler or self.rolloff is not None:
            raise InputError(
                "scenario.max_delay, rolloff, max_cfo and max_doppler are for a pilot that runs in time, but "
                "scenario.subcarrier_spacing_hz lays it on subcarriers. There, scenario.max_delay_s sets the delays."
            )
        if self.data_symbols:
            raise InputError("scenario.data_symbols needs a pilot that runs in time, and not one on subcarriers.")

    def _warnings(self, seed: int) -> Iterator[str]:
        yield from super()._warnings(seed)
        if self.rolloff is not None and not self.max_delay:
            yield "scenario.rolloff has no effect while scenario.max_delay is 0, since no device is late."
        if 2 * self.max_cfo > self.pilot_length:
            yield (
                f"scenario.max_cfo is {self.max_cfo:g} cycles over the pilot, but offsets that differ by "
                f"{self.pilot_length}, the pilot's length, give the same samples. Is it in hertz?"
            )

    @property
    def _received_rows(self) -> int:
        return self.pilot_length + self.data_symbols + self.max_delay

    def _path_shares(self) -> list[float]:
        """Each path's share of the scattered power."""
        powers = [0.5**path for path in range(self.paths if self.max_delay_s else 1)]
        return [power / sum(powers) for power in powers]

    def _path_delays(self, aps: int, most: int, draws: Draws) -> Float[Tensor, "paths scenes aps most"] | None:
        """In seconds, earliest first."""
        if not self.max_delay_s:
            return None
        return self.max_delay_s * draws.uniform("path delays", aps, most, self.paths).sort().values.movedim(-1, 0)

    def _send(self, sent: Sent, sends: Tensor, aps: int, draws: Draws) -> tuple[Tensor, dict[str, Any]]:
        """The transmitters' pilots and data as they reach each AP, [scenes, aps or 1, rows, most], and the truth.

        `sent` is their pilots, and `sends` says which of them are active.
        """
        most, truth = sent.shape[-1], {}
        if self.data_symbols:
            modulation = MODULATIONS[self.modulation]
            ones = draws.common().words("data", most, self.data_symbols * modulation.bits_per_symbol) < 0
            truth["symbols"] = modulation.symbols(1 - 2 * ones.float()) * sends[..., None]
            sent = torch.cat([sent, truth["symbols"].mT], 1)
        if self.max_cfo:
            truth["cfo"] = self.max_cfo * (2 * draws.common().uniform("offsets", most) - 1)
            sent = detuned(sent, truth["cfo"], self.pilot_length)
        sent = sent[:, None]
        if self.max_delay and self.rolloff is not None and most:
            truth["delay"] = self.max_delay * draws.uniform("delays", aps, most)
            sent = pulse_shaped(sent, truth["delay"], self._received_rows, self.rolloff)
        elif self.max_delay:
            truth["delay"] = ((draws.words("delays", aps, most) >> 1) % (self.max_delay + 1)).float()
            sent = delayed(sent, truth["delay"], self._received_rows)
        return sent, truth
