"""The packed path's two products by FFT, for pilots that are rows of a DFT.

Entry (i, j) of s_n s_nᴴ depends only on n times the lag r_j - r_i, and packs to the cosine plus the sine of that angle.
So the packed S diag(γ) Sᴴ is γ's Hartley transform read at the lags, and s_nᴴ H s_n is the same transform of H's
entries summed by lag. Each costs N log N + L² in place of N L², and needs no table.
"""

import math

import scipy.fft
import torch
from jaxtyping import Complex, Float
from torch import Tensor

from cadtorch._core.dft import DFTPilots
from cadtorch._core.pytree import from_real, pytree, to_real
from cadtorch.operators import DFT, Operator
from cadtorch.operators.dense import pack, unpack

# Times on a CPU, in multiply-adds of a GEMM: of moving one entry to its lag, and of one of an FFT's N log2 N steps.
_LAG_COST, _FFT_COST, _AWKWARD_FFT_COST = 80, 12, 80
_TOLERANCE = 3e-6
"""How far a matrix's entries may lie from the DFT's: what phases that were computed in float32 need."""
_ENTRIES_AT_ONCE = 2**18


def is_faster(length: int, devices: int, size: int) -> bool:
    """Whether FFTs of this size beat the GEMMs. A size with a large prime factor is several times slower."""
    step = _FFT_COST if scipy.fft.next_fast_len(size) == size else _AWKWARD_FFT_COST
    return _LAG_COST * length**2 + step * size * math.log2(size) < length**2 * devices


def recognized(pilots: Complex[Tensor, "pilot_length devices"]) -> DFTPilots | None:
    """DFT pilots with the same outer products as these normalised ones, if there are any and the FFT is faster.

    The DFT may have N points or the next power of 2, and either sign; each column may have a phase of its own.
    """
    length, devices = pilots.shape
    if (pilots[:, 0].abs() - pilots[0, 0].abs()).abs().max() > 2 * _TOLERANCE:
        return None
    for size in sorted({devices, 2 ** math.ceil(math.log2(devices))}):
        if not is_faster(length, devices, size):
            continue
        advance = pilots[:, 1].to(torch.complex128) * pilots[:, 0].conj()
        turns = (advance[0] * advance.conj()).angle().nan_to_num() / (2 * math.pi)
        guess = DFTPilots((turns * size).round(), devices, size)
        last, every = torch.tensor([devices - 1], device=pilots.device), torch.arange(devices, device=pilots.device)
        blocks = (last, *every.split(max(1, _ENTRIES_AT_ONCE // length)))  # one column rules out most matrices
        if all(_agree(pilots[:, block], guess.columns(block)) for block in blocks):
            return guess
    return None


def _agree(columns: Tensor, expected: Tensor) -> bool:
    return bool(torch.view_as_real(columns - columns[:1] * expected).abs().max() <= _TOLERANCE)


def as_dft(pilots: Tensor | DFTPilots) -> DFTPilots | None:
    """Pilots that are rows of a DFT, by their type or by their values, where FFTs are the faster."""
    if isinstance(pilots, DFTPilots):
        return pilots if is_faster(*pilots.shape, pilots.size) else None
    return None if pilots.ndim == 3 or pilots.is_meta else recognized(pilots)


def _unrounded(values: Tensor) -> Tensor:
    """In float64 for a backward pass or compiled code, which run under the caller's TF32 and autocast settings."""
    return values.double() if values.requires_grad or torch.compiler.is_compiling() else values


@pytree()
class FourierTable:
    """Stands in for `Table`, in either precision, for any operator that is built on a DFT."""

    def __init__(self, operator: Operator) -> None:
        self._operator = to_real(operator)

    def combine(self, weights: Float[Tensor, "rows columns"]) -> Float[Tensor, "rows packed"]:
        """The packed sum over n of weight_n s_n s_nᴴ."""
        return pack(from_real(self._operator).covariance(_unrounded(weights))).flatten(1).to(weights.dtype)

    def quadratic_forms(self, packed: Float[Tensor, "rows packed"]) -> Float[Tensor, "rows columns"]:
        """s_nᴴ H s_n for every n."""
        operator = from_real(self._operator)
        matrices = unpack(_unrounded(packed).unflatten(1, (operator.shape[-2], -1)))
        return operator.quadratic_forms(matrices).to(packed.dtype)


@pytree("_devices", "_size")
class _HartleyTable(FourierTable):
    """The same in half the work, for the DFT itself."""

    def __init__(self, operator: DFT) -> None:
        rows, self._devices, self._size = operator.pilots.rows, operator.pilots.devices, operator.pilots.size
        # (1 + j) times a real FFT holds the Hartley transform at k in its real part, and at -k in its imaginary part.
        lags = ((rows - rows[:, None]) % self._size).flatten()
        self._places = torch.where(2 * lags <= self._size, 2 * lags, 2 * (self._size - lags) + 1)

    def combine(self, weights: Float[Tensor, "rows devices"]) -> Float[Tensor, "rows packed"]:
        hartley = torch.view_as_real(torch.fft.rfft(weights, self._size) * (1 + 1j)).flatten(1)
        return hartley.gather(1, self._places.expand(len(weights), -1))

    def quadratic_forms(self, packed: Float[Tensor, "rows packed"]) -> Float[Tensor, "rows devices"]:
        sums = packed.new_zeros(len(packed), 2 * (self._size // 2 + 1))
        sums.scatter_add_(1, self._places.expand_as(packed), packed)
        spectrum = torch.view_as_complex(sums.unflatten(1, (-1, 2)))
        spectrum[:, 1 : (self._size + 1) // 2] *= 0.5 - 0.5j  # irfft counts these twice, for k and for -k
        return torch.fft.irfft(spectrum, self._size, norm="forward")[:, : self._devices]


def fourier_table(operator: Operator) -> FourierTable:
    return _HartleyTable(operator) if isinstance(operator, DFT) else FourierTable(operator)
