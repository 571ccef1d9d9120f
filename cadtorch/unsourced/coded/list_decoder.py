"""Successive-cancellation list decoding (Tal and Vardy) of many polar codewords at once.

A belief is the mean of a bit's sign, tanh(LLR / 2), in which both of the decoder's updates are exact and need only
arithmetic. Tensors are [bits, words x paths], so that each operation runs along the batch.
"""

import math
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from cadtorch.unsourced.coded.polar import PolarCode

_ROUNDING_MARGIN = 8
"""Beliefs stay this many rounding steps inside ±1, so that no path becomes impossible."""


class Listed(NamedTuple):
    """A score is the log of a codeword's likelihood over that of random bits."""

    words: Float[Tensor, "words paths length"]
    """In no order."""
    scores: Float[Tensor, "words paths"]
    unlisted: Float[Tensor, " words"]
    """The score of all other codewords together, as expected from the paths that were dropped (Yuan, Duffy, Médard)."""


def _follow(values: Tensor, parents: Tensor | None) -> Tensor:
    """Each surviving path's copy of its parent's values. None says that the paths are as they were."""
    return values if parents is None else values.gather(1, parents.expand(len(values), -1))


class _Search:
    """One walk through the code's tree. `scores` is [words, paths], and grows to the list size."""

    def __init__(self, llrs: Tensor, size: int, free_bits: int) -> None:
        self.size, self.surest = size, 1 - _ROUNDING_MARGIN * torch.finfo(llrs.dtype).eps
        self.scores = llrs.new_zeros(len(llrs), 1)
        self.unlisted, self.free_bits_left = llrs.new_full((len(llrs),), -math.inf), free_bits
        self.words = torch.arange(len(llrs), device=llrs.device)[:, None]

    def _scores_if_zeros(self, beliefs: Tensor) -> Tensor:
        return self.scores + (1 + beliefs).log_().sum(0).view_as(self.scores)

    def _branch(self, beliefs: Tensor) -> tuple[Tensor, Tensor]:
        """A repetition code: every path goes on with all zeros and with all ones, and the best survive."""
        paths = self.scores.shape[1]
        options = torch.cat([self._scores_if_zeros(beliefs), self._scores_if_zeros(-beliefs)], 1)
        self.scores, chosen = options.topk(min(self.size, 2 * paths), sorted=False)
        self.free_bits_left -= 1
        if 2 * paths > self.size:
            dropped = options.scatter_(1, chosen, -math.inf).logsumexp(1)
            self.unlisted = self.unlisted.logaddexp(dropped + self.free_bits_left * math.log(2))
        signs = 1 - 2 * (chosen >= paths).to(beliefs.dtype)
        return signs.view(1, -1).expand(len(beliefs), -1), (self.words * paths + chosen % paths).flatten()

    def descend(self, beliefs: Tensor, is_free: list[bool]) -> tuple[Tensor, Tensor | None]:
        """The signs of this subcode's bits on each surviving path, and the path that each came from."""
        if not any(is_free):
            self.scores = self._scores_if_zeros(beliefs)
            return torch.ones_like(beliefs), None
        if not any(is_free[:-1]):
            return self._branch(beliefs)
        half = len(is_free) // 2
        first, parents = self.descend(beliefs[:half] * beliefs[half:], is_free[:half])
        upper, lower = _follow(beliefs, parents).split(half)
        upper = upper * first
        both = (upper + lower).div_(upper.mul_(lower).add_(1)).clamp_(-self.surest, self.surest)
        second, later_parents = self.descend(both, is_free[half:])
        if later_parents is not None:
            parents = later_parents if parents is None else parents[later_parents]
        return torch.cat([_follow(first, later_parents) * second, second]), parents


def list_decode(code: PolarCode, llrs: Float[Tensor, "words length"], size: int) -> Listed:
    """Up to `size` codewords for each row of ln P(0)/P(1)."""
    search = _Search(llrs, size, sum(code.is_free))
    beliefs = (llrs.T.contiguous() / 2).tanh_().clamp_(-search.surest, search.surest)
    signs, _ = search.descend(beliefs, code.is_free)
    return Listed(((1 - signs) / 2).T.unflatten(0, search.scores.shape), search.scores, search.unlisted)
