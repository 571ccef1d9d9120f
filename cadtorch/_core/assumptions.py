"""What a receiver assumes of the signal, beyond synchronous pilots in white noise.

A field of `Assumptions`, with its line in the docstring, is also an argument of `Observation`, a config key and a
variable in a file. `cadtorch._engine.signal` gives it its meaning.
"""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
from torch import Tensor

from cadtorch._core.errors import InputError, check_choice, check_count, check_number

SWITCHES = ("tones", "conjugate")
SET_BY_ZERO = ("rolloff", "stay")
"""For all other keys, 0 in a file means that the key is not set."""
WORDS = {"modulation": ("qpsk", "bpsk", "16qam"), "memory": ("filter", "smoother")}
FILE_FORMATS = {
    **dict.fromkeys(("max_delay", "max_cfo", "subcarrier_spacing_hz", "max_delay_s", "tones", "angular_spread_deg"), 2),
    **dict.fromkeys(("rolloff", "adc_bits", "conjugate", "data_symbols", "modulation", "stay", "memory"), 3),
    "max_doppler": 4,
}
"""The first format of exported scenes that holds each key. A new key takes a new number, so old releases refuse it."""
_OF_SIGNATURES = ("max_delay", "max_cfo", "max_doppler", "max_delay_s", "tones", "angular_spread_deg", "rolloff")
_LEAST_DISTORTIONS = (0.3634, 0.1188, 0.03744, 0.01154, 0.003495)
"""Of the best uniform quantisers of 1 to 5 bits for a normal input, from Max, "Quantizing for minimum distortion"."""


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
        max_doppler: channels fade during the pilot by Jakes' model, with this largest Doppler shift, in cycles over the
            pilot.
        subcarrier_spacing_hz: the pilot lies on adjacent subcarriers this far apart.
        max_delay_s: on such subcarriers, the largest delay of a path that the receiver searches, in seconds.
        tones: whether there may be narrowband interference.
        angular_spread_deg: each AP is a half-wavelength linear array, and a device's waves reach it from angles with
            this standard deviation. 0 takes the antennas as independent.
        rolloff: pulses are raised cosines with this roll-off, and delays up to `max_delay` are any real number.
            Without it, delays are whole symbols.
        adc_bits: I and Q were quantised to this many bits, with the best gain for each AP and scene.
        conjugate: y is stored as its complex conjugate.
        data_symbols: this many data symbols follow the pilot, so y has that many more rows.
        modulation: of the data symbols: `qpsk`, `bpsk` or `16qam`.
        stay: the scenes are consecutive slots, and an active device stays so with this probability.
        memory: with `stay`, `filter` uses the earlier slots, and `smoother` uses all.
    """

    max_delay: int = 0
    max_cfo: float = 0.0
    max_doppler: float = 0.0
    subcarrier_spacing_hz: float | None = None
    max_delay_s: float = 0.0
    tones: bool = False
    angular_spread_deg: float = 0.0
    rolloff: float | None = None
    adc_bits: int | None = None
    conjugate: bool = False
    data_symbols: int = 0
    modulation: str = "qpsk"
    stay: float | None = None
    memory: str = "filter"

    def __post_init__(self) -> None:
        for key, default in DEFAULTS.items():
            value = _plain(getattr(self, key))
            object.__setattr__(self, key, default if value is False else value)
        check_count("max_delay", self.max_delay, 0)
        check_number("max_cfo", self.max_cfo, 0)
        check_number("max_doppler", self.max_doppler, 0)
        check_number("max_delay_s", self.max_delay_s, 0)
        check_number("angular_spread_deg", self.angular_spread_deg, 0, 180)
        if self.subcarrier_spacing_hz is not None:
            check_number("subcarrier_spacing_hz", self.subcarrier_spacing_hz, 0, above=True)
            if self.max_doppler:
                raise InputError("max_doppler is for a pilot that runs in time, and not for one on subcarriers.")
        elif self.max_delay_s:
            raise InputError("max_delay_s needs subcarrier_spacing_hz. For a pilot sent in time, use max_delay.")
        for key in SWITCHES:
            if not isinstance(value := getattr(self, key), int) or value not in (0, 1):
                raise InputError(f"{key} must be true or false, not {value!r}.")
            object.__setattr__(self, key, bool(value))
        for key in SET_BY_ZERO:
            if (value := getattr(self, key)) is not None:
                check_number(key, value, 0, 1)
        if self.adc_bits is not None:
            check_count("adc_bits", self.adc_bits, 1, 16)
        check_count("data_symbols", self.data_symbols, 0)
        for key, choices in WORDS.items():
            check_choice(key, getattr(self, key), choices)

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
        return bool(self.max_delay or self.max_cfo or self.max_doppler or self.max_delay_s or self.tones)

    @property
    def distortion(self) -> float:
        """The quantiser's error power, as a share of its input's."""
        if self.adc_bits is None:
            return 0.0
        tabled = min(self.adc_bits, len(_LEAST_DISTORTIONS))
        return _LEAST_DISTORTIONS[tabled - 1] * 0.3 ** (self.adc_bits - tabled)

    def describe(self) -> str:
        """Those that give a device several signatures, or add tones, as a user would set them."""
        stated = {key: value for key, value in self.stated().items() if key in _OF_SIGNATURES}
        return ", ".join(f"{key}={typed(value)}" for key, value in stated.items())


def typed(value: Any) -> str:
    return format(value, "g") if isinstance(value, float) else str(value).lower()


DEFAULTS = {field.name: field.default for field in fields(Assumptions)}
KEYS = tuple(DEFAULTS)


@dataclass(frozen=True, kw_only=True)
class Allowances(Assumptions):
    """What the released `Observation.allowances` holds."""

    unknown_noise: bool = False
