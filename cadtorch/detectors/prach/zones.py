"""The correlation of an occasion with each root, and which preamble owns each of its lags.

A lag is a delay in samples of the sequence. The preambles of one root are cyclic shifts of each other, so each owns a
zone of the root's lags: its shift, plus any delay up to the next shift.
"""

import math

import numpy as np
import torch
from jaxtyping import Complex, Float, Int
from scipy.fft import next_fast_len
from torch import Tensor

from cadtorch._engine.signal.sequences.prach import CELL_PREAMBLES, numbering, preamble_spectra
from cadtorch.detectors.prach.formats import subcarrier_numbers

_POINTS_PER_LAG = 1.8
_POINTS_AT_ONCE = 2**17
"""Of the correlation. So many fit in a processor's cache."""
_EARLY = 1.0
"""A zone starts this many lags before a delay of 0, as noise and echoes can move a peak forward."""
_NEAR_TAPS = (0.0, 0.35, -0.35, 0.7, -0.7, 1.05, -1.05)
_TAP_SPACING = 0.7
"""In lags. Taps closer than a lag can also fit the paths between them."""
_BEFORE = 1.5
"""The lags before its strongest path that a channel reaches."""


class Zones:
    """The tables of one cell on one device.

    Args:
        spread: the lags after its strongest path that a channel reaches.
    """

    def __init__(self, length: int, root_index: int, cyclic_shift: int, spread: float, device: torch.device) -> None:
        roots, shifts = numbering(length, root_index, cyclic_shift, CELL_PREAMBLES)
        self.length, self.width = length, cyclic_shift or length
        self.early, self.per_root = min(_EARLY, self.width / 4), length // self.width
        self.points = next_fast_len(math.ceil(_POINTS_PER_LAG * length), real=True)
        self.step = length / self.points
        roots = roots[:: self.per_root]
        self.roots = torch.from_numpy(preamble_spectra(length, roots, 0 * roots).T.copy()).to(device, torch.complex64)
        """[roots, length]: what the subcarriers carry, without a shift."""
        self._matched = self.roots.conj().resolve_conj()
        self._angles = (-2 * math.pi / length * subcarrier_numbers(length)).to(device, torch.float32)

        first = torch.from_numpy((-shifts - self.early) / self.step).ceil().long()
        self._zone_points = ((first[:, None] + torch.arange(int(self.width / self.step))) % self.points).to(device)
        self._root_of = torch.arange(CELL_PREAMBLES, device=device) // self.per_root

        later = np.arange(max(_NEAR_TAPS) + _TAP_SPACING, spread + _TAP_SPACING, _TAP_SPACING)
        taps = torch.tensor([*_NEAR_TAPS, *later], dtype=torch.float64)
        columns = torch.exp(-2j * math.pi / length * subcarrier_numbers(length)[:, None] * taps)
        self.basis = torch.linalg.qr(columns).Q.to(device, torch.complex64).contiguous()
        """[length, taps]: orthonormal. Its first column is one path, and each further one allows for another echo."""
        self.tap_reach = torch.cat([torch.full((len(_NEAR_TAPS),), -math.inf), taps[len(_NEAR_TAPS) :]]).to(device)
        """The lags of the zone that each column needs after the path."""
        self._lay_out_ghosts(roots, spread, device)

    def _lay_out_ghosts(self, roots: np.ndarray, spread: float, device: torch.device) -> None:
        """A frequency offset copies a peak of root u to the lags k / u modulo the length, with powers like 1 / k²."""
        orders = np.array([sign * k for k in range(1, self.length // 2 + 1) for sign in (1, -1)])
        around = np.arange(-round(_BEFORE / self.step), round(spread / self.step) + 1)
        shapes, probes, probed_orders = np.zeros((len(roots), self.points), np.float32), [], []
        for shape, root in zip(shapes, roots, strict=True):
            lags = orders * pow(int(root), -1, self.length) % self.length
            points = (np.round(lags / self.step).astype(int)[:, None] + around) % self.points
            np.maximum.at(shape, points, 1 / orders[:, None] ** 2)
            clear = np.minimum(lags, self.length - lags) > spread + 2 * _BEFORE
            nearest = np.flatnonzero(clear)[:2]
            probes.append(points[nearest])
            probed_orders.append(abs(orders[nearest[0]]))
        shapes[:, 0] = 0
        self._ghost_shapes = torch.from_numpy(np.tile(shapes, 2)).to(device).unfold(1, self.points, 1)
        self.ghost_probes = torch.from_numpy(np.stack(probes)).to(device)
        """[roots, 2, points of a channel]: where the first pair of ghosts lies that is clear of the channel itself."""
        self.probed_orders = torch.tensor(probed_orders, device=device)

    def point(self, lag: Tensor) -> Tensor:
        """The nearest one of the correlation."""
        return (lag / self.step).round().long() % self.points

    def ghosts(self, root: Int[Tensor, " rows"], lag: Float[Tensor, " rows"]) -> Float[Tensor, "rows points"]:
        """The powers of the ghosts of a channel at this lag, along its root, where the first ones have 1."""
        return self._ghost_shapes[root, self.points - self.point(lag)]

    def correlate(
        self, signals: Complex[Tensor, "rows looks length"], noise: Float[Tensor, "rows looks"]
    ) -> Float[Tensor, "rows roots points"]:
        """|sᴴ y|² over the noise power, added up over the looks, for s of unit norm at every lag of every root."""
        rows, looks, roots = *signals.shape[:2], len(self.roots)
        profile, weights = noise.new_empty(rows, 1, roots * self.points), 1 / (self.length * noise[:, None])
        at_once = max(_POINTS_AT_ONCE // (looks * roots * self.points), 1)
        padded = signals.new_zeros(min(at_once, rows), looks, roots, self.points)
        for part, weight, out in zip(*(each.split(at_once) for each in (signals, weights, profile)), strict=True):
            torch.mul(part[:, :, None], self._matched, out=padded[: len(part), ..., : self.length])
            squares = torch.view_as_real(torch.fft.ifft(padded[: len(part)], norm="forward")).square_()
            total = weight @ squares.flatten(2)
            torch.add(total[..., ::2], total[..., 1::2], out=out)
        return profile.view(rows, roots, self.points)

    def top(self, profile: Tensor, root: Tensor, point: Tensor) -> tuple[Tensor, Tensor]:
        """The height and the lag of the peaks at these points, [rows, peaks], from a parabola through amplitudes."""
        before, here, after = (
            profile.flatten(1).gather(1, root * self.points + (point + side) % self.points).sqrt()
            for side in (-1, 0, 1)
        )
        is_peak = (here > before) & (here >= after)
        move = torch.where(is_peak, (after - before) / (2 * (2 * here - before - after)), 0)
        return (here + move * (after - before) / 4).square(), (point + move) * self.step

    def zone_tops(self, profile: Float[Tensor, "rows roots points"]) -> tuple[Tensor, Tensor]:
        """The height and the delay of the highest point of each preamble's zone, [rows, preambles]."""
        places = (self._root_of[:, None] * self.points + self._zone_points).flatten()
        best = profile.flatten(1)[:, places].unflatten(1, self._zone_points.shape).argmax(-1)
        height, lag = self.top(profile, self._root_of, self._zone_points.gather(1, best.T).T)
        shift = torch.arange(CELL_PREAMBLES, device=lag.device) % self.per_root * self.width
        return height, (lag + shift + 2 * self.early) % self.length - 2 * self.early

    def owner(self, root: Tensor, lag: Tensor) -> tuple[Int[Tensor, " ..."], Tensor]:
        """The preamble whose zone holds a lag, or `CELL_PREAMBLES` if none does; and the delay within that zone."""
        left = (self.width - self.early - lag) % self.length
        shift = (left / self.width).long()
        preamble = torch.where(shift < self.per_root, root * self.per_root + shift, CELL_PREAMBLES)
        return preamble.clamp_max(CELL_PREAMBLES), (shift + 1) * self.width - left - self.early

    def path(self, root: Int[Tensor, " rows"], lag: Float[Tensor, " rows"]) -> Complex[Tensor, "rows length"]:
        """What the subcarriers carry for one path."""
        angles = lag[:, None] * self._angles
        return torch.complex(angles.cos(), angles.sin()).mul_(self.roots.index_select(0, root))
