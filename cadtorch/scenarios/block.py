"""What the parts of a scenario share."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, kw_only=True, eq=False)
class Block:
    """One stage of the simulator, with its own keys. A scenario inherits from the blocks that it is made of."""

    def __post_init__(self) -> None:
        """Each block checks its keys here, after calling `super()`."""

    def _set(self, **fields: Any) -> None:
        for name, value in fields.items():
            object.__setattr__(self, name, value)
