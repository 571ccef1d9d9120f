"""Pilot matrices with entries of unit variance, and the same energy for every device, so that a stated SNR holds."""

import math
from typing import Any

import torch
from jaxtyping import Complex
from torch import Tensor

from cadtorch.core.draws import Draws
from cadtorch.core.errors import InputError

PILOT_KINDS = ("gaussian", "qpsk", "unit_modulus", "dft", "hadamard")


def _phasor(turns: Tensor) -> Tensor:
    return torch.polar(torch.ones_like(turns), 2 * math.pi * turns)


def _parity(words: Tensor) -> Tensor:
    for shift in (32, 16, 8, 4, 2, 1):
        words = words ^ (words >> shift)
    return words & 1


def equal_energy(pilots: Complex[Tensor, "pilot_length devices"]) -> Tensor:
    """‖s‖² = L in every column."""
    return pilots * math.sqrt(len(pilots)) / torch.linalg.vector_norm(pilots, dim=0)


def own_pilots(pilots: Any) -> Complex[Tensor, "pilot_length devices"]:
    """A user's pilots, whose scale must not change the SNR."""
    matrix = torch.as_tensor(pilots).to(torch.complex128)
    if matrix.ndim != 2 or not (scaled := equal_energy(matrix)).isfinite().all():
        raise InputError(
            f"pilots must be [pilot_length, devices], finite, with no column of zeros; not {list(matrix.shape)}."
        )
    return scaled.to(torch.complex64)


def make_pilots(kind: str, length: int, devices: int, draws: Draws) -> Complex[Tensor, "pilot_length devices"]:
    """`dft` and `hadamard` take random rows of the smallest such matrix that is large enough."""
    if kind == "gaussian":
        return equal_energy(draws.complex_normal("pilots", length, devices)[0])
    if kind in ("qpsk", "unit_modulus"):
        turns = draws.uniform("pilots", length, devices)[0]
        return _phasor(turns if kind == "unit_modulus" else ((4 * turns).floor() + 0.5) / 4)
    size = max(length, devices)
    size = size if kind == "dft" else 2 ** math.ceil(math.log2(size))
    rows, columns = draws.choose("pilots", size, length)[0, :, None], torch.arange(devices, device=draws.device)
    if kind == "dft":
        return _phasor((rows * columns % size) / size)
    return (1 - 2 * _parity(rows & columns)).to(torch.complex64)
