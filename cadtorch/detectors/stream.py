"""A detector that is fed slot by slot, and remembers."""

from pathlib import Path
from typing import Any

import torch

from cadtorch._core.errors import InputError, check_format
from cadtorch._core.files import atomic
from cadtorch._core.observation import Observation
from cadtorch._core.result import Result
from cadtorch._engine.runtime.memory import Past, filter_slot
from cadtorch.detectors.base import Detector

FORMAT = 2
"""Format 1 lacks `stay`."""


class Stream:
    """Call it with each slot, or with several in their order. The results are those of one call on all slots.

    Args:
        detector: one that takes a prior, such as `CADBayes` or `UnrolledNet`.
        stay: the probability that an active device stays so. By default that of the `saved` stream, or else
            the observations' own.
        saved: a file that `save` wrote, to go on from.
    """

    def __init__(self, detector: Detector, stay: float | None = None, saved: str | Path | None = None) -> None:
        if not getattr(detector, "takes_prior", False):
            raise InputError(
                f"{type(detector).__name__} takes no prior, so it cannot remember. Use CADBayes or UnrolledNet."
            )
        self.detector, self.stay = detector, stay
        self._past: Past | None = None
        if saved is not None:
            self.load_state_dict(_read(Path(saved).expanduser()))

    def __call__(self, observation: Observation) -> Result:
        self.detector.check(observation)
        slots, results, past = observation.allowing(stay=self.stay), [], self._past
        if slots.assumptions.stay is None or slots.assumptions.memory != "filter":
            raise InputError("A Stream needs stay, here or in the observation, and memory=filter.")
        if past is not None and past.posterior.shape[1:] != (slots.aps, slots.devices):
            raise InputError(
                f"The stream remembers [aps, devices] = {list(past.posterior.shape[1:])}, "
                f"but these slots have {[slots.aps, slots.devices]}."
            )
        past = past and Past(*(each.to(slots.device) for each in past))
        for t in range(slots.scenes):
            result, past, _ = filter_slot(
                self.detector, lambda slot: self.detector(slot.allowing(stay=False)), slots[t : t + 1], past
            )
            results.append(result)
        self._past = past
        return Result.join(results)

    def state_dict(self) -> dict[str, Any]:
        """Its `stay`, and what it remembers."""
        stay = None if self.stay is None else float(self.stay)
        return {"format": FORMAT, "stay": stay} | ({} if self._past is None else self._past._asdict())

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from a `state_dict`. A `stay` that this stream was given holds."""
        check_format(Path("The stream's state"), state["format"], FORMAT)
        self.stay = state.get("stay") if self.stay is None else self.stay
        self._past = Past(*(state[name] for name in Past._fields)) if "posterior" in state else None

    def save(self, path: str | Path) -> None:
        """Write the `state_dict` to a file."""
        with atomic(Path(path).expanduser()) as temporary:
            torch.save(self.state_dict(), temporary)


def _read(path: Path) -> dict[str, Any]:
    try:
        state = torch.load(path, map_location="cpu", weights_only=True)
        assert state.keys() - {"stay"} in ({"format"}, {"format", *Past._fields})
    except Exception as error:  # torch raises many types for a damaged file
        raise InputError(f"{path} is missing, or is not a file that Stream.save wrote.") from error
    return state
