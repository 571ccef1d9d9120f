"""What a receiver assumes of the signal, beyond synchronous pilots in white noise.

A field of `Assumptions`, with its line in the docstring, is also an argument of `Observation`, a config key and a
variable in a file. `cadtorch._engine.signal` gives it its meaning.
"""

import math
from dataclasses import Field, dataclass, field, fields, replace
from typing import Any, Self

import numpy as np
from torch import Tensor

from cadtorch._core.errors import InputError, check_choice, check_count, check_number

SWITCHES = ("tones", "conjugate")
SET_BY_ZERO = ("rolloff", "stay")
"""For all other keys, 0 in a file means that the key is not set."""
WORDS = {"modulation": ("qpsk", "bpsk", "16qam"), "memory": ("filter", "smoother")}
_REFINEMENTS = ("angular_spread_deg", "rolloff")
"""These refine a device's signatures, so messages name them too."""
_LEAST_DISTORTIONS = (0.3634, 0.1188, 0.03744, 0.01154, 0.003495)
"""Of the best uniform quantisers of 1 to 5 bits for a normal input, from Max, "Quantizing for minimum distortion"."""


def _plain(value: Any) -> Any:
    """An array of one number, as files hold them, becomes that number, and 3.0 becomes 3."""
    if isinstance(value, np.ndarray | np.generic | Tensor) and np.prod(value.shape) == 1:
        value = value.item()
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _checked(declared: Field[Any], value: Any) -> Any:
    """False stands for the default."""
    key = declared.name
    if value is False or value is declared.default:
        return declared.default
    if key in SWITCHES:
        if not isinstance(value, int) or value not in (0, 1):
            raise InputError(f"{key} must be true or false, not {value!r}.")
        return bool(value)
    if key in WORDS:
        check_choice(key, value, WORDS[key])
    else:
        check = check_count if declared.type in (int, int | None) else check_number
        check(key, value, 0, declared.metadata["most"])
    return value


def _declared(default: Any, file_format: int, most: float = math.inf, *, changes_signal: bool = False) -> Any:
    """A field of `Assumptions`. Its type says how it is checked.

    Args:
        default: the value that assumes nothing.
        file_format: the first format of exported scenes that holds it. A new key takes a new number, so that older
            releases refuse such a file.
        most: the largest value. The least is 0.
        changes_signal: whether the signal then holds more than the pilots as they were sent, and white noise.
    """
    return field(default=default, metadata={"file_format": file_format, "most": most, "changes_signal": changes_signal})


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

    max_delay: int = _declared(0, 2, changes_signal=True)
    max_cfo: float = _declared(0.0, 2, changes_signal=True)
    max_doppler: float = _declared(0.0, 4, changes_signal=True)
    subcarrier_spacing_hz: float | None = _declared(None, 2)
    max_delay_s: float = _declared(0.0, 2, changes_signal=True)
    tones: bool = _declared(False, 2, changes_signal=True)
    angular_spread_deg: float = _declared(0.0, 2, most=180)
    rolloff: float | None = _declared(None, 3, most=1)
    adc_bits: int | None = _declared(None, 3, most=16)
    conjugate: bool = _declared(False, 3)
    data_symbols: int = _declared(0, 3)
    modulation: str = _declared("qpsk", 3)
    stay: float | None = _declared(None, 3, most=1)
    memory: str = _declared("filter", 3)

    def __post_init__(self) -> None:
        for each in fields(Assumptions):
            object.__setattr__(self, each.name, _checked(each, _plain(getattr(self, each.name))))
        if self.adc_bits is not None:
            check_count("adc_bits", self.adc_bits)
        if self.subcarrier_spacing_hz is not None:
            check_number("subcarrier_spacing_hz", self.subcarrier_spacing_hz, 0, above=True)
            if self.max_doppler:
                raise InputError("max_doppler is for a pilot that runs in time, and not for one on subcarriers.")
        elif self.max_delay_s:
            raise InputError("max_delay_s needs subcarrier_spacing_hz. For a pilot sent in time, use max_delay.")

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
        return any(getattr(self, key) for key in OF_SIGNAL)

    @property
    def distortion(self) -> float:
        """The quantiser's error power, as a share of its input's."""
        if self.adc_bits is None:
            return 0.0
        tabled = min(self.adc_bits, len(_LEAST_DISTORTIONS))
        return _LEAST_DISTORTIONS[tabled - 1] * 0.3 ** (self.adc_bits - tabled)

    def describe(self) -> str:
        """Those that give a device several signatures, or add tones, as a user would set them."""
        stated = {key: value for key, value in self.stated().items() if key in OF_SIGNAL + _REFINEMENTS}
        return ", ".join(f"{key}={typed(value)}" for key, value in stated.items())


def typed(value: Any) -> str:
    return format(value, "g") if isinstance(value, float) else str(value).lower()


DEFAULTS = {each.name: each.default for each in fields(Assumptions)}
KEYS = tuple(DEFAULTS)
OF_SIGNAL = tuple(each.name for each in fields(Assumptions) if each.metadata["changes_signal"])
FILE_FORMATS = {each.name: each.metadata["file_format"] for each in fields(Assumptions)}


@dataclass(frozen=True, kw_only=True)
class Allowances(Assumptions):
    """What the released `Observation.allowances` holds."""

    unknown_noise: bool = False
