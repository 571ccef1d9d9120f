"""Pilot matrices with entries of unit variance, and the same energy for every device, so that a stated SNR holds."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import torch
from jaxtyping import Complex
from torch import Tensor

from cadtorch._core.arrays import as_tensor
from cadtorch._core.dft import DFTPilots
from cadtorch._core.draws import Draws
from cadtorch._core.errors import InputError, check_choice
from cadtorch._core.linalg import phasor

PILOT_KINDS = ("gaussian", "qpsk", "unit_modulus", "dft", "hadamard", "zadoff_chu", "gold")
_SAME = 1e-5
"""Two pilots are the same if, after a common phase, their difference has this share of their norm."""


def _parity(words: Tensor) -> Tensor:
    for shift in (32, 16, 8, 4, 2, 1):
        words = words ^ (words >> shift)
    return words & 1


def equal_energy(pilots: Complex[Tensor, "pilot_length devices"]) -> Tensor:
    """‖s‖² = L in every column."""
    return pilots * math.sqrt(len(pilots)) / torch.linalg.vector_norm(pilots, dim=0)


def _is_learned(pilots: Any) -> bool:
    return isinstance(pilots, torch.nn.Parameter) or (isinstance(pilots, Tensor) and pilots.requires_grad)


def _scaled(pilots: Tensor) -> Complex[Tensor, "pilot_length devices"]:
    """A user's pilots, whose scale must not change the SNR."""
    matrix = pilots.to(torch.complex128)
    if matrix.ndim != 2 or not matrix.numel() or not (scaled := equal_energy(matrix)).isfinite().all():
        raise InputError(
            f"pilots must be [pilot_length, devices], finite, with no column of zeros; not {list(matrix.shape)}."
        )
    return scaled.to(torch.complex64)


def checked_pilots(pilots: Any) -> Any:
    """A scenario's pilots as it keeps them. Those that are being learned are scaled anew at every draw."""
    if isinstance(pilots, str):
        check_choice("scenario.pilots", pilots, PILOT_KINDS)
    if isinstance(pilots, str | DFTPilots):
        return pilots
    scaled = _scaled(as_tensor("pilots", pilots))
    return pilots if _is_learned(pilots) else scaled


def _zadoff_chu(length: int, devices: int) -> Tensor:
    """Every root of the smallest prime period that is large enough, with cyclic shifts as far apart as can be."""
    primes = (n for n in itertools.count(max(length, 3)) if all(n % k for k in range(2, math.isqrt(n) + 1)))
    period = next(prime for prime in primes if prime * (prime - 1) >= devices)
    index, shifts = torch.arange(devices), math.ceil(devices / (period - 1))
    root, shift = 1 + index % (period - 1), index // (period - 1) * period // shifts
    time = torch.arange(length)[:, None] + shift
    return phasor(-(root * (time * (time + 1) // 2) % period) / period)


def _gold(length: int, devices: int) -> Tensor:
    """The smallest Gold family that is large enough, as ±1. A degree that 4 divides has none."""
    from scipy.signal import max_len_seq  # slow to import, and seldom needed

    degree = next(n for n in itertools.count(3) if n % 4 and 2**n - 1 >= length and 2**n + 1 >= devices)
    period, time = 2**degree - 1, torch.arange(length)[:, None]
    first = torch.from_numpy(max_len_seq(degree)[0])
    second = first[torch.arange(period) * (3 if degree % 2 else 5) % period]  # a preferred pair, by decimation
    sums = first[time] ^ second[(time + torch.arange(min(devices, period))) % period]
    return (1 - 2 * torch.cat([sums, first[time], second[time]], 1)[:, :devices]).to(torch.complex64)


def _dft(length: int, devices: int, draws: Draws) -> DFTPilots:
    size = max(length, devices)
    return DFTPilots(-draws.choose("pilots", size, length)[0], devices, size)


def make_pilots(kind: str, length: int, devices: int, draws: Draws) -> Complex[Tensor, "pilot_length devices"]:
    """`dft` and `hadamard` take random rows of the smallest such matrix that is large enough.

    `zadoff_chu` and `gold` are cut to `length` where their period is longer, and do not depend on the seed.
    """
    if kind in ("zadoff_chu", "gold"):
        return (_gold if kind == "gold" else _zadoff_chu)(length, devices).to(draws.device)
    if kind == "gaussian":
        return equal_energy(draws.complex_normal("pilots", length, devices)[0])
    if kind in ("qpsk", "unit_modulus"):
        turns = draws.uniform("pilots", length, devices)[0]
        return phasor(turns if kind == "unit_modulus" else ((4 * turns).floor() + 0.5) / 4)
    if kind == "dft":
        return _dft(length, devices, draws).matrix()
    size = 2 ** math.ceil(math.log2(max(length, devices)))
    rows, columns = draws.choose("pilots", size, length)[0, :, None], torch.arange(devices, device=draws.device)
    return (1 - 2 * _parity(rows & columns)).to(torch.complex64)


def deployed_pilots(pilots: Any, length: int, devices: int, seed: int, device: torch.device | str) -> Any:
    """A scenario's pilots, from their kind or as given: a matrix, or `DFTPilots`."""
    if not isinstance(pilots, str):
        return (_scaled(pilots) if _is_learned(pilots) else pilots).to(device)
    draws = Draws(seed, "deployment", device=device)
    return _dft(length, devices, draws) if pilots == "dft" else make_pilots(pilots, length, devices, draws)


def holds_matrix(pilots: Any) -> bool:
    """Whether a scenario with these pilots, or this kind, keeps all their columns."""
    return pilots != "dft" if isinstance(pilots, str) else not isinstance(pilots, DFTPilots)


def distinct_pilots(pilots: Complex[Tensor, "pilot_length devices"] | DFTPilots) -> int:
    """How many pilots differ by more than a common phase, which a channel hides. All must have the same energy."""
    if isinstance(pilots, DFTPilots):
        return min(pilots.devices, pilots.size // math.gcd(pilots.size, *(pilots.rows - pilots.rows[0]).tolist()))
    # Projections on a random direction give each pilot a phase to remove, and an order in which equals are neighbours.
    matrix = pilots.detach().to(torch.complex128)
    along = Draws(0, "repeats").complex_normal("direction", len(matrix)).to(matrix) @ matrix
    ordered = (matrix * along.sgn().conj())[:, along[0].abs().argsort()]
    differences = torch.view_as_real(ordered.diff()).square().sum((0, 2))
    return 1 + int((differences > _SAME**2 * len(matrix)).sum())


def repeat_warnings(pilots: Any, length: int, devices: int, seed: int) -> Iterator[str]:
    """A warning if some of a scenario's pilots are the same."""
    continuous = isinstance(pilots, str) and pilots in ("gaussian", "unit_modulus") and length > 1
    if continuous or (isinstance(pilots, Tensor) and pilots.is_meta):
        return
    distinct = distinct_pilots(deployed_pilots(pilots, length, devices, seed, "cpu"))
    if distinct < devices:
        yield (
            f"Only {distinct:,} of the {devices:,} pilots of length {length} differ by more than a phase. An AP "
            "cannot tell apart devices with one pilot. Use longer pilots, fewer devices, or scenario.pilots=gaussian."
        )
