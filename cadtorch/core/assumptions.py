"""What a receiver assumes of the signal, beyond synchronous pilots in white noise.

A field of `Assumptions`, with its line in the docstring, is also an argument of `Observation`, a config key and a
variable in a file. `cadtorch.signal` gives it its meaning.
"""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
from torch import Tensor

from cadtorch.core.errors import InputError, check_choice, check_count, check_number


def _plain(value: Any) -> Any:
    """An array of one number, as files hold them, becomes that number, and 3.0 becomes 3."""
    if isinstance(value, np.ndarray | np.generic | Tensor) and np.prod(value.shape) == 1:
        value = value.item()
    return int(value) if isinstance(value, float) and value.is_integer() else value


@dataclass(frozen=True, kw_only=True)
class Assumptions:
    """The departures from the ideal model that a detector must allow for. The default is none.

    Args:
        max_delay: the largest delay of a link that the receiver searches, in symbols.
        max_cfo: the largest frequency offset of a device that the receiver searches, in cycles over the pilot.
        subcarrier_spacing_hz: the pilot lies on adjacent subcarriers this far apart.
        max_delay_s: on such subcarriers, the largest delay of a path that the receiver searches, in seconds.
        tones: whether there may be narrowband interference.
        angular_spread_deg: each AP is a half-wavelength linear array, and a device's waves reach it from angles with
            this standard deviation. 0 takes the antennas as independent.
        rolloff: pulses are raised cosines with this roll-off, and delays up to `max_delay` are any real number.
            Without it, delays are whole symbols.
    """

    max_delay: int = 0
    max_cfo: float = 0.0
    subcarrier_spacing_hz: float | None = None
    max_delay_s: float = 0.0
    tones: bool = False
    angular_spread_deg: float = 0.0
    rolloff: float | None = None

    def __post_init__(self) -> None:
        for key, default in DEFAULTS.items():
            value = _plain(getattr(self, key))
            object.__setattr__(self, key, default if value is False else value)
        check_count("max_delay", self.max_delay, 0)
        check_number("max_cfo", self.max_cfo, 0)
        check_number("max_delay_s", self.max_delay_s, 0)
        check_number("angular_spread_deg", self.angular_spread_deg, 0, 180)
        if self.subcarrier_spacing_hz is not None:
            check_number("subcarrier_spacing_hz", self.subcarrier_spacing_hz, 0, above=True)
        elif self.max_delay_s:
            raise InputError("max_delay_s needs subcarrier_spacing_hz. For a pilot sent in time, use max_delay.")
        if not isinstance(self.tones, int) or self.tones not in (0, 1):
            raise InputError(f"tones must be true or false, not {self.tones!r}.")
        object.__setattr__(self, "tones", bool(self.tones))
        if self.rolloff is not None:
            check_number("rolloff", self.rolloff, 0, 1)

    def changed(self, **changes: Any) -> Self:
        """With other values. None keeps a value as it is, and False takes it back to its default."""
        for key in changes:
            check_choice("An assumption", key, KEYS)
        return replace(self, **{key: value for key, value in changes.items() if value is not None})

    def stated(self) -> dict[str, Any]:
        """Those that are not at their defaults, with their values."""
        return {key: value for key, default in DEFAULTS.items() if (value := getattr(self, key)) != default}

    @property
    def needs_signatures(self) -> bool:
        """Whether the signal may hold anything but the pilots as they were sent, and white noise."""
        return bool(self.max_delay or self.max_cfo or self.max_delay_s or self.tones)

    def describe(self) -> str:
        """The assumptions as a user would set them."""
        stated = {key: value for key, value in self.stated().items() if key != "subcarrier_spacing_hz"}
        return ", ".join(f"{key}={_typed(value)}" for key, value in stated.items())


def _typed(value: Any) -> str:
    return format(value, "g") if isinstance(value, float) else str(value).lower()


DEFAULTS = {field.name: field.default for field in fields(Assumptions)}
KEYS = tuple(DEFAULTS)
SET_BY_ZERO = ("rolloff",)
"""For all other keys, 0 in a file means that the key is not set."""


@dataclass(frozen=True, kw_only=True)
class Allowances(Assumptions):
    """What the released `Observation.allowances` holds."""

    unknown_noise: bool = False
