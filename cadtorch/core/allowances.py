"""What a receiver allows for, beyond synchronous pilots in white noise of known power."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
from torch import Tensor

from cadtorch.core.errors import InputError, check_choice, check_count, check_number

KEYS = ("max_delay", "max_cfo", "subcarrier_spacing_hz", "max_delay_s", "tones", "angular_spread_deg")
"""The names of the allowances as config keys, variables in a file and arguments of `Observation`."""


def _plain(value: Any) -> Any:
    """An array of one number, as files hold them, becomes that number, and 3.0 becomes 3."""
    if isinstance(value, np.ndarray | np.generic | Tensor) and np.prod(value.shape) == 1:
        value = value.item()
    return int(value) if isinstance(value, float) and value.is_integer() else value


@dataclass(frozen=True, kw_only=True)
class Allowances:
    """The departures from the ideal model that a detector must reckon with. The default is none.

    Args:
        max_delay: each link is 0 to this many whole symbols late.
        max_cfo: each device's frequency offset is within ± this many cycles over the pilot.
        subcarrier_spacing_hz: the pilot lies on adjacent subcarriers this far apart.
        max_delay_s: on such subcarriers, each link's paths arrive 0 to this many seconds late.
        tones: there may be narrowband interference.
        angular_spread_deg: each AP is a half-wavelength linear array, and a device's waves reach it from angles with
            this standard deviation. 0 takes the antennas as independent.
        unknown_noise: the noise power is to be estimated, as `noise_power="auto"` asks.
    """

    max_delay: int = 0
    max_cfo: float = 0.0
    subcarrier_spacing_hz: float | None = None
    max_delay_s: float = 0.0
    tones: bool = False
    angular_spread_deg: float = 0.0
    unknown_noise: bool = False

    def __post_init__(self) -> None:
        for each in fields(self):
            object.__setattr__(self, each.name, _plain(getattr(self, each.name)))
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

    def changed(self, **changes: Any) -> Self:
        """With other values for some of `KEYS`. None keeps a value as it is."""
        for key in changes:
            check_choice("An allowance", key, KEYS)
        return replace(self, **{key: value for key, value in changes.items() if value is not None})

    def stated(self) -> dict[str, Any]:
        """Those of `KEYS` that are not at their defaults, with their values."""
        return {key: value for key in KEYS if (value := getattr(self, key))}

    @property
    def needs_signatures(self) -> bool:
        """Whether the signal may hold anything but the pilots as they were sent, and white noise."""
        return bool(self.max_delay or self.max_cfo or self.max_delay_s or self.tones)

    def describe(self) -> str:
        """The allowances as a user would set them."""
        stated = {key: value for key, value in self.stated().items() if key != "subcarrier_spacing_hz"}
        return ", ".join(f"{key}={'true' if value is True else format(value, 'g')}" for key, value in stated.items())

    def refuse(self, who: str, cure: str) -> None:
        """Raise on behalf of something that knows only the ideal model, if that is not enough."""
        if self.unknown_noise:
            raise InputError(f"{who} cannot work with noise_power=auto. State the noise power.")
        if self.needs_signatures or self.angular_spread_deg:
            raise InputError(f"{who} cannot allow for {self.describe()}. {cure}")
