"""The PRACH test of 3GPP TS 38.104, 8.4, on simulated occasions."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cadtorch._core.draws import Draws
from cadtorch._core.errors import check_choice, check_count
from cadtorch._engine.signal.sequences.prach import CELL_PREAMBLES, numbering, preamble_spectra
from cadtorch.detectors.prach.cell import PrachCell, Preambles
from cadtorch.detectors.prach.channel import CHANNELS
from cadtorch.detectors.prach.formats import FORMATS, samples_in

MOST_MISSED, MOST_FALSE = 0.01, 0.001
_STEPS_DB = (-2.0, -1.0, 0.0, 1.0)
"""Around a guess of the SNR that is needed."""
_MOST_GUESSES = 8
_OCCASIONS_AT_ONCE = 250


class _SetUp(NamedTuple):
    cyclic_shift: int
    root_index: int
    preamble: int
    least_delay_s: float
    delay_steps: int
    """Of 0.1 µs, after the least delay."""
    tolerance_s: dict[str, float]


_SET_UPS = {
    1.25e3: _SetUp(13, 22, 32, 13 / 2 / (839 * 1.25e3), 10, {"AWGN": 1.04e-6, "TDLC300": 2.55e-6}),
    15e3: _SetUp(23, 0, 0, 0.0, 9, {"AWGN": 0.52e-6, "TDLC300": 2.03e-6}),
    30e3: _SetUp(46, 0, 0, 0.0, 9, {"AWGN": 0.26e-6, "TDLC300": 1.77e-6}),
}


@dataclass(frozen=True, kw_only=True)
class Case:
    """One row of the standard's tables. Several `aps` have one mean SNR, and each its own delay and fading."""

    format: str
    spacing_hz: float
    channel: str
    antennas: int
    aps: int = 1
    seed: int = 0

    def __post_init__(self) -> None:
        check_choice("The spacing of a conformance test", f"{self.spacing_hz:g}", [f"{each:g}" for each in _SET_UPS])
        check_choice("The channel of a conformance test", self.channel, CHANNELS)
        check_count("The antennas of a conformance test", self.antennas)
        check_count("The aps of a conformance test", self.aps)
        self.cell  # noqa: B018 - it checks the format

    @property
    def cell(self) -> PrachCell:
        set_up = _SET_UPS[self.spacing_hz]
        return PrachCell(
            format=self.format,
            subcarrier_spacing_hz=self.spacing_hz,
            root_index=set_up.root_index,
            cyclic_shift=set_up.cyclic_shift,
        )

    @property
    def sample_rate_hz(self) -> float:
        return self.spacing_hz * 2 ** math.ceil(math.log2(FORMATS[self.cell.format].length))

    def _draws(self, count: int, stream: str) -> Iterator[Draws]:
        name = f"{stream}/{self.format}/{self.spacing_hz:g}/{self.antennas}"
        for start in range(0, count, _OCCASIONS_AT_ONCE):
            yield Draws(self.seed, name, start, min(_OCCASIONS_AT_ONCE, count - start))

    def noise(self, draws: Draws) -> Tensor:
        """Of power 1, in the shape that `PrachCell.detect` takes."""
        return draws.complex_normal(
            "noise", self.aps, self.antennas, samples_in(self.cell.duration_s, self.sample_rate_hz)
        )

    def preamble(self, draws: Draws) -> tuple[Tensor, Tensor]:
        """Its samples at 0 dB; and the delay of its strongest path, [occasions, aps]."""
        set_up, layout, channel = _SET_UPS[self.spacing_hz], FORMATS[self.cell.format], CHANNELS[self.channel]
        roots, shifts = numbering(layout.length, set_up.root_index, set_up.cyclic_shift, CELL_PREAMBLES)
        sent = torch.from_numpy(preamble_spectra(layout.length, roots, shifts)[:, set_up.preamble]).to(torch.complex64)
        steps = (set_up.delay_steps * draws.uniform("delay", self.aps)).floor().double()
        delay_s, symbol = set_up.least_delay_s + 1e-7 * steps, round(self.sample_rate_hz / self.spacing_hz)
        signal = channel.received(draws, sent, layout, self.spacing_hz, symbol, delay_s, self.antennas)
        return signal, delay_s + channel.strongest_s

    def _detect(self, samples: Tensor, apart: bool = False) -> Preambles:
        if not apart:
            return self.cell.detect(samples, self.sample_rate_hz, MOST_FALSE)
        each = self.cell.detect(samples.flatten(0, 1)[:, None], self.sample_rate_hz, MOST_FALSE / self.aps)
        detected, delay_s, snr_db = (x.view(len(samples), self.aps, -1) for x in vars(each).values())
        return Preambles(detected.any(1), delay_s, snr_db)

    def missed(self, count: int, snrs_db: Sequence[float], apart: bool = False) -> np.ndarray:
        """The share of misses at each SNR, on the same occasions.

        As in the standard, a wrong preamble or a timing error is a miss. Timing is read at the AP that hears best.
        With `apart`, each AP decides alone, with its share of the false alarms, and any may report the preamble.
        """
        set_up, hits = _SET_UPS[self.spacing_hz], np.zeros(len(snrs_db))
        for draws in self._draws(count, "missed"):
            noise, (signal, delay_s) = self.noise(draws), self.preamble(draws)
            for index, snr_db in enumerate(snrs_db):
                found = self._detect(noise.add(signal, alpha=10 ** (snr_db / 20)), apart)
                best = found.snr_db[..., set_up.preamble].nan_to_num(-math.inf).argmax(1, keepdim=True)
                error_s = (found.delay_s[..., set_up.preamble] - delay_s).gather(1, best)[:, 0].abs()
                hits[index] += int(((found.detected.sum(1) == 1) & (error_s <= set_up.tolerance_s[self.channel])).sum())
        return (count - hits) / count

    def needed_snr_db(self, count: int, guess_db: float, apart: bool = False) -> float:
        """Where 1 % is missed, from the logarithms of the misses at the steps around it. NaN if it is not reached."""
        for _ in range(_MOST_GUESSES):
            snrs_db = guess_db + np.array(_STEPS_DB)
            missed = self.missed(count, snrs_db.tolist(), apart)
            if missed[0] > MOST_MISSED >= missed[-1]:
                last = np.flatnonzero(missed > MOST_MISSED)[-1]
                logs = -np.log(missed[last : last + 2].clip(MOST_MISSED / 100))
                return float(np.interp(-math.log(MOST_MISSED), logs, snrs_db[last : last + 2]))
            guess_db += np.ptp(snrs_db) * (1 if missed[-1] > MOST_MISSED else -1)
        return math.nan

    def false_share(self, count: int, snr_db: float | None = None) -> float:
        """How often a preamble is found that was not sent: in empty occasions, or beside one at this SNR."""
        false = 0
        for draws in self._draws(count, f"false/{snr_db}"):
            samples = self.noise(draws)
            if snr_db is None:
                detected = self._detect(samples).detected
            else:
                detected = self._detect(samples.add_(self.preamble(draws)[0], alpha=10 ** (snr_db / 20))).detected
                detected[:, _SET_UPS[self.spacing_hz].preamble] = False
            false += int(detected.any(1).sum())
        return false / count
