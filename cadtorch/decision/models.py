"""The models that the check of fit tries, and what each costs."""

from collections.abc import Iterator
from typing import Any

from cadtorch.core.observation import Observation
from cadtorch.signal import SignalModel

Model = dict[str, Any]
"""Changes to an observation's allowances; and `conjugate`, which is no allowance."""

_DELAYS = (1, 3, 7, 15)
_OFFSETS = (0.5, 1.0, 2.0, 4.0)
_SUBCARRIER_CYCLES = (2.0, 5.0, 10.0, 20.0)
"""The turns of phase across the pilot that the longest delay gives."""
_WIDER = 1.3
"""A width is worth trying if it is this many times the one in use."""
_WORK_PER_COLUMN = 125
"""What an iteration spends on a column beside the kernel's L² products, in such products."""


def under(observation: Observation, model: Model) -> Observation:
    """The same scenes under this model."""
    changes = dict(model)
    if changes.pop("conjugate", False):
        signal = {name: getattr(observation, name) for name in ("y", "covariance")}
        observation = observation.replace(**{name: x.conj_physical() for name, x in signal.items() if x is not None})
    return observation.allowing(**changes)


def causes(observation: Observation) -> Iterator[list[Model]]:
    """For each cause of misfit that is still open, its models from narrow to wide."""
    allowed, length = observation.allowances, observation.pilot_length
    yield [{"conjugate": True}]
    if not allowed.tones:
        yield [{"tones": True}]
    if allowed.subcarrier_spacing_hz is None:
        yield [{"max_delay": each} for each in _DELAYS if allowed.max_delay < each <= length / 2]
        yield [{"max_cfo": each} for each in _OFFSETS if _WIDER * allowed.max_cfo < each <= length / 4]
    if not (allowed.max_delay or allowed.max_cfo):
        spacing = allowed.subcarrier_spacing_hz or 1.0  # where it is not known, delays are in units of its inverse
        delays = [float(f"{each / (length * spacing):.2g}") for each in _SUBCARRIER_CYCLES if each <= length / 2]
        wider = [each for each in delays if each > _WIDER * allowed.max_delay_s]
        yield [{"subcarrier_spacing_hz": spacing, "max_delay_s": each} for each in wider]


def work(observation: Observation) -> float:
    """What one AP in one scene costs a detector, in proportion."""
    model, rows = SignalModel.of(observation), observation.samples
    columns = model.columns + rows + float(observation.antennas.max())
    return model.sectors * columns * (rows**2 + _WORK_PER_COLUMN)


def advice(model: Model, observation: Observation) -> str:
    """What a user should do to have this model."""
    keys, steps = dict(model), []
    if keys.pop("conjugate", False):
        steps.append("conjugate y or the pilots, as one of them seems to be stored conjugated")
    if keys.pop("subcarrier_spacing_hz", None) and observation.allowances.subcarrier_spacing_hz is None:
        delay = keys.pop("max_delay_s")
        steps.append(
            f"set subcarrier_spacing_hz to that of the pilot's subcarriers, and max_delay_s to {delay:g} over it"
        )
    if keys:
        steps.append("set " + " ".join(f"{key}={'true' if x is True else format(x, 'g')}" for key, x in keys.items()))
    return "; and ".join(steps)
