"""Counter-based random numbers: each value is a hash of (seed, stream, scene, name, position).

A scene is therefore the same in any batch, on any rank and on any device, with no generator state to save. The hash is
SplitMix64's. A complex normal takes 24 bits for its radius, so its power is cut at 17 times the mean.
"""

import hashlib
import math
from dataclasses import dataclass, replace

import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor

from cadtorch._core.shard import WHOLE, Part, Shard

_GOLDEN = 0x9E3779B97F4A7C15 - 2**64
_FIRST = 0xBF58476D1CE4E5B9 - 2**64
_SECOND = 0x94D049BB133111EB - 2**64
_TRIES = 6
"""Of a rejection method that accepts 95 % of them."""


def derive_seed(*parts: object) -> int:
    """A 63-bit seed that depends on every part."""
    return int.from_bytes(hashlib.blake2b("/".join(map(str, parts)).encode(), digest_size=8).digest(), "little") >> 1


def _fold(words: Tensor, shift: int) -> Tensor:
    """words ^= words >> shift, with a logical shift."""
    return words.bitwise_xor_((words >> shift).bitwise_and_((1 << (64 - shift)) - 1))


def _mix(words: Tensor) -> Tensor:
    return _fold(_fold(_fold(words, 30).mul_(_FIRST), 27).mul_(_SECOND), 31)


def _unit(words: Tensor) -> Tensor:
    """The low 24 bits as a number in [0, 1)."""
    return words.int().bitwise_and_(0xFFFFFF).float().mul_(2.0**-24)


def _polar(words: Tensor) -> tuple[Tensor, Tensor]:
    """The radius and the angle of a CN(0, 1). `words` is used up."""
    angle = _unit(words).mul_(2 * math.pi)
    return (1 - _unit(words.bitwise_right_shift_(32))).log_().neg_().sqrt_(), angle


@dataclass(frozen=True)
class Draws:
    """Random arrays for scenes `start` to `start + count`. Each has a leading axis of length `count`."""

    seed: int
    stream: str
    start: int = 0
    count: int = 1
    device: torch.device | str = "cpu"
    numbers: Tensor | None = None
    """The scenes' indices, where they are not consecutive."""
    shard: Shard = WHOLE
    """With a part of a network, every shape starts with its APs, and gets their rows of the whole network's array."""

    def common(self) -> "Draws":
        """For arrays that have no axis of APs, and so are the same on every rank."""
        return replace(self, shard=WHOLE)

    def _positions(self, shape: tuple[int, ...]) -> Tensor:
        if not isinstance(self.shard, Part):
            return torch.arange(1, math.prod(shape) + 1, device=self.device)
        assert shape[0] == len(self.shard.aps), "An array with no axis of APs is drawn from `common`."
        size = math.prod(shape[1:])
        return (size * self.shard.numbers(self.device)[:, None] + torch.arange(1, size + 1, device=self.device)).ravel()

    def words(self, name: str, *shape: int) -> Int[Tensor, "scenes ..."]:
        scenes = self.numbers
        if scenes is None:
            scenes = torch.arange(self.start, self.start + self.count, device=self.device)
        keys = _mix(scenes * _GOLDEN + derive_seed(self.seed, self.stream, name))
        positions = self._positions(shape) * _GOLDEN
        return _mix(keys[:, None] + positions).reshape(self.count, *shape)

    def uniform(self, name: str, *shape: int) -> Float[Tensor, "scenes ..."]:
        return _unit(self.words(name, *shape))

    def complex_normal(self, name: str, *shape: int) -> Complex[Tensor, "scenes ..."]:
        """CN(0, 1)."""
        radius, angle = _polar(self.words(name, *shape))
        return torch.complex(angle.cos().mul_(radius), angle.sin_().mul_(radius))

    def normal(self, name: str, *shape: int) -> Float[Tensor, "scenes ..."]:
        """N(0, 1), from the real part of `complex_normal`."""
        radius, angle = _polar(self.words(name, *shape))
        return angle.cos_().mul_(radius).mul_(math.sqrt(2))

    def gamma(self, name: str, concentration: float, *shape: int) -> Float[Tensor, "scenes ..."]:
        """Gamma(concentration, 1) for a concentration of at least 1, by the rejection method of Marsaglia and Tsang."""
        mode = concentration - 1 / 3
        normal = self.normal(name, *shape, _TRIES).double()
        cube = (1 + normal / math.sqrt(9 * mode)) ** 3
        bound = normal.square() / 2 + mode * (1 - cube + cube.log())  # NaN, which rejects, if the cube is negative
        accepted = self.uniform(f"{name}/accept", *shape, _TRIES).log() < bound
        first = accepted.byte().argmax(-1, keepdim=True)
        return mode * torch.where(accepted, cube, 1).gather(-1, first)[..., 0].float()

    def choose(self, name: str, population: int, size: int) -> Int[Tensor, "scenes size"]:
        """`size` distinct indices below `population`."""
        return self.words(name, population).topk(size, dim=-1).indices
