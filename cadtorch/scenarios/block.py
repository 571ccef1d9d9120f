"""What the parts of a scenario share."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from cadtorch._core.errors import check_number


@dataclass(frozen=True, kw_only=True, eq=False)
class Block:
    """One stage of the simulator, with its own keys. A scenario inherits from the blocks that it is made of."""

    def __post_init__(self) -> None:
        """Each block checks its keys here, after calling `super()`."""

    def _check(self, name: str, low: float, high: float = math.inf, *, above: bool = False) -> None:
        """As `check_number`, for a key. One whose default is None may be None."""
        if (value := getattr(self, name)) is not None or getattr(type(self), name, 0) is not None:
            check_number(f"scenario.{name}", value, low, high, above=above)

    def _set(self, **fields: Any) -> None:
        """Change keys while they are checked, although a block is frozen."""
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    def _warnings(self, seed: int) -> Iterator[str]:
        """A sentence for each key that cannot mean what it says. Each block adds its own to those of `super()`."""
        yield from ()

    @cached_property
    def _warned_seeds(self) -> set[int]:
        return set()

    def new_warnings(self, seed: int) -> list[str]:
        """What is doubtful about this set-up, the first time that a seed is asked for. `sample` warns of these."""
        if seed in self._warned_seeds:
            return []
        self._warned_seeds.add(seed)
        return list(self._warnings(seed))

    def _warn(self, seed: int) -> None:
        for warning in self.new_warnings(seed):
            warnings.warn(warning, stacklevel=2)
