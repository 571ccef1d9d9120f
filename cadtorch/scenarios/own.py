"""Calling a user's functions for positions, path loss and fading: scene by scene, seeded, and checked."""

import random
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from cadtorch._core.arrays import as_array
from cadtorch._core.draws import Draws, derive_seed
from cadtorch._core.errors import InputError


class Geometry(NamedTuple):
    """One scene's layout, as your `path_loss` and `fading` functions get it. Under a gain table each field is None."""

    ap_positions: Float[np.ndarray, "aps 2"] | None = None
    device_positions: Float[np.ndarray, "devices 2"] | None = None
    distance_m: Float[np.ndarray, "aps devices"] | None = None
    """In the plane, and at least `min_distance_m`."""


_one_thread = threading.RLock()
"""All threads share the global generators, so they take turns with them."""


@contextmanager
def seeded_globals(seed: int) -> Iterator[None]:
    """Seed the global CPU generators of PyTorch, NumPy and Python, and put them back afterwards."""
    with _one_thread:
        states = torch.get_rng_state(), np.random.get_state(), random.getstate()
        torch.default_generator.manual_seed(seed)
        np.random.seed(divmod(seed, 2**32))
        random.seed(seed)
        try:
            yield
        finally:
            torch.set_rng_state(states[0])
            np.random.set_state(states[1])
            random.setstate(states[2])


def scene_seeds(draws: Draws, name: str) -> list[int]:
    """One seed for each scene, for generators that hold a state."""
    return [derive_seed(draws.seed, draws.stream, draws.start + scene, name) for scene in range(draws.count)]


def call_own(function: Callable[..., Any], argument: Any, seed: int, name: str, **shape: int) -> Tensor:
    """`function(argument, generator)` for one scene, as a tensor of this shape with no NaN."""
    with seeded_globals(seed):
        value = function(argument, np.random.default_rng(seed))
    wanted = f"scenario.{name} must return numbers of shape [{', '.join(shape)}] = {list(shape.values())}"
    if not isinstance(value, np.ndarray | Tensor):
        raise InputError(f"{wanted}, as a NumPy array or a tensor, but it returned {type(value).__name__}.")
    value = as_array(f"What scenario.{name} returns", value)
    if value.shape != tuple(shape.values()):
        raise InputError(f"{wanted}, but it returned shape {list(value.shape)}.")
    if value.dtype.kind == "c" and name != "fading":
        raise InputError(f"scenario.{name} must return real numbers, but it returned complex ones.")
    not_heard = (value == np.inf) & (name == "path_loss")
    if not (np.isfinite(value) | not_heard).all():
        raise InputError(f"scenario.{name} returned NaN or infinite values.")
    return torch.from_numpy(np.array(value, np.complex64 if name == "fading" else np.float32, order="C"))
