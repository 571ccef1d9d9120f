"""A polar code in natural order. Bits are floats that hold 0 or 1, so that sums modulo 2 are matrix products."""

import torch
from jaxtyping import Float
from torch import Tensor

_BETA = 2**0.25


def times(bits: Tensor, matrix: Tensor) -> Tensor:
    """The product modulo 2."""
    return (bits @ matrix.to(bits)).int().bitwise_and_(1).to(bits.dtype)


class PolarCode:
    """`carried` bits in a word of `length`, a power of 2. The other inputs of the transform are frozen at 0.

    The inputs are ranked by the β-expansion of their index (He and others, 2017), which needs no design SNR.
    """

    def __init__(self, length: int, carried: int) -> None:
        index, stages = torch.arange(length), torch.arange(length.bit_length() - 1)
        reliability = (index[:, None] >> stages & 1).double() @ _BETA ** stages.double()
        free = reliability.topk(carried).indices.sort().values
        self.length = length
        self.is_free: list[bool] = torch.isin(index, free).tolist()
        # Input i reaches output k if k's binary digits are among i's. This transform is its own inverse.
        self._generator = (free[:, None] & index == index).float()
        self._inverse = (index[:, None] & free == free).float()

    def encode(self, bits: Float[Tensor, "*words carried"]) -> Float[Tensor, "*words length"]:
        """The codewords that carry these bits."""
        return times(bits, self._generator)

    def carried_by(self, words: Float[Tensor, "*words length"]) -> Float[Tensor, "*words carried"]:
        """The inverse of `encode`."""
        return times(words, self._inverse)
