"""Checks on what `detect` yields, so that a slip in a user's detector is named and never gives a wrong number."""

from collections.abc import Iterable, Iterator

from torch import Tensor

from cadtorch._core.errors import InputError
from cadtorch._core.observation import Observation
from cadtorch._core.result import Estimate

_PER_LINK = ("ap_scores", "gamma", "logits", "serving_logits", "blind_logits")


def _check(estimate: object, observation: Observation, name: str) -> None:
    if not isinstance(estimate, Estimate):
        raise InputError(f"{name}.detect must yield a cadtorch.Estimate, not a {type(estimate).__name__}.")
    shape = [observation.scenes, observation.aps, observation.devices]
    for field in _PER_LINK:
        value = getattr(estimate, field)
        if value is None and field != "ap_scores":
            continue
        if not isinstance(value, Tensor) or not value.is_floating_point():
            kind = value.dtype if isinstance(value, Tensor) else type(value).__name__
            raise InputError(
                f"{name}.detect must yield {field} as a tensor of real floating-point numbers, not {kind}."
            )
        if list(value.shape) != shape:
            raise InputError(
                f"{name}.detect yielded {field} of shape {list(value.shape)}, "
                f"but it must be [scenes, aps, devices] = {shape}."
            )


def checked_estimates(estimates: object, observation: Observation, name: str) -> Iterator[Estimate]:
    if isinstance(estimates, Estimate | Tensor) or not isinstance(estimates, Iterable):
        raise InputError(f"{name}.detect must yield its Estimate, one for each iteration, and not return it.")
    estimate = None
    for estimate in estimates:
        _check(estimate, observation, name)
        yield estimate
    if estimate is None:
        raise InputError(f"{name}.detect yielded nothing. It must yield at least one Estimate.")
