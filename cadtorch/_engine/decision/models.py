"""The models that the check of fit tries, and what each costs."""

from collections.abc import Collection, Iterator
from typing import Any

import torch

from cadtorch._core.assumptions import typed
from cadtorch._core.observation import Observation
from cadtorch._engine.signal import SignalModel

Model = dict[str, Any]
"""Changes to an observation's assumptions."""

_DELAYS = (1, 3, 7, 15)
_OFFSETS = (0.5, 1.0, 2.0, 4.0)
_DOPPLERS = (0.5, 1.0, 2.0)
_SUBCARRIER_CYCLES = (2.0, 5.0, 10.0, 20.0)
"""The turns of phase across the pilot that the longest delay gives."""
_USUAL_ROLLOFF = 0.3
_COARSE_BITS, _SAMPLES_PER_LEVEL, _SAME_LEVEL = 4, 4, 1e-4
_WIDER = 1.3
"""A width is worth trying if it is this many times the one in use."""
_WORK_PER_COLUMN = 125
"""What an iteration spends on a column beside the kernel's L² products, in such products."""


def under(observation: Observation, model: Model) -> Observation:
    """The same scenes under this model."""
    return observation.allowing(**model)


def causes(observation: Observation, fixed: Collection[str] = ()) -> Iterator[list[Model]]:
    """For each cause of misfit that is still open, its models from narrow to wide. None changes a `fixed` key."""
    for widths in _causes(observation):
        yield [model for model in widths if not model.keys() & set(fixed)]


def _causes(observation: Observation) -> Iterator[list[Model]]:
    assumed, length = observation.assumptions, observation.pilot_length
    yield from ([{key: True}] for key in ("conjugate", "tones") if not getattr(assumed, key))
    if assumed.subcarrier_spacing_hz is None:
        yield [{"max_delay": each} for each in _DELAYS if assumed.max_delay < each <= length / 2]
        yield [{"max_cfo": each} for each in _OFFSETS if _WIDER * assumed.max_cfo < each <= length / 4]
        yield [{"max_doppler": each} for each in _DOPPLERS if _WIDER * assumed.max_doppler < each <= length / 4]
        if assumed.rolloff is None:
            yield [{"rolloff": _USUAL_ROLLOFF} | ({} if assumed.max_delay else {"max_delay": 1})]
    if not (assumed.max_delay or assumed.max_cfo or assumed.max_doppler):
        spacing = assumed.subcarrier_spacing_hz or 1.0  # where it is not known, delays are in units of its inverse
        delays = [float(f"{each / (length * spacing):.2g}") for each in _SUBCARRIER_CYCLES if each <= length / 2]
        wider = [each for each in delays if each > _WIDER * assumed.max_delay_s]
        yield [
            ({} if assumed.subcarrier_spacing_hz else {"subcarrier_spacing_hz": spacing}) | {"max_delay_s": each}
            for each in wider
        ]


def quantiser_bits(observation: Observation) -> int | None:
    """Those of a coarse ADC, if I and Q take few values in every signal."""
    y = observation.y
    if y is None or observation.assumptions.adc_bits or y.is_meta:
        return None
    y = y if observation.assumptions.subcarrier_spacing_hz is None else torch.fft.ifft(y, dim=-2)
    parts = torch.view_as_real(y.resolve_conj()).flatten(2).sort().values
    levels = int((parts.diff() > _SAME_LEVEL * parts.abs().amax(-1, keepdim=True)).sum(-1).max()) + 1
    bits = (levels - 1).bit_length()
    return bits if 0 < bits <= _COARSE_BITS and _SAMPLES_PER_LEVEL * levels <= parts.shape[-1] else None


def work(observation: Observation) -> float:
    """What one AP in one scene costs a detector, in proportion."""
    model, rows = SignalModel.of(observation), observation.samples
    columns = model.columns + rows + float(observation.antennas.max())
    return model.sectors * columns * (rows**2 + _WORK_PER_COLUMN)


def as_keys(model: Model) -> str:
    """The model as it is typed on the command line."""
    return " ".join(f"{key}={typed(value)}" for key, value in model.items())


def advice(model: Model) -> str:
    """What a user should do to have this model."""
    keys = f"set {as_keys(model)}"
    if "subcarrier_spacing_hz" in model:
        return f"{keys}, or give the true spacing and divide that delay by it"
    return keys
