"""The coded receiver as a trial."""

import time
from dataclasses import dataclass, field
from typing import Any

from cadtorch._core.observation import Observation
from cadtorch._tools.evaluation.columns import cost_columns
from cadtorch._tools.evaluation.messages import MessageTrial, error_columns, tally_of_messages
from cadtorch._tools.evaluation.tally import Tally
from cadtorch.detectors import Detector
from cadtorch.unsourced import CodedReceiver, Frames
from cadtorch.unsourced.coded.receiver import TOPOLOGIES

_OVERLOADED = (
    "Some frames are overloaded: the devices are too many or too weak, or receiver.max_rounds is too low. "
    "What was decoded is kept, and overloaded_frames counts them."
)


@dataclass(kw_only=True)
class CodedTrial(MessageTrial):
    """Unsourced access by the coded scheme, which has no use for a detector."""

    receiver: CodedReceiver  # type: ignore[assignment]
    name: str = "coded"
    detector: Detector = field(default_factory=Detector)

    def check(self, observation: Observation) -> None:
        self.receiver.check(observation)

    def decode(self, frames: Frames) -> tuple[Any, Tally]:
        start = time.perf_counter()
        decoded = self.receiver(frames.observation)
        tally, overloaded = tally_of_messages(frames, decoded, time.perf_counter() - start), decoded.overloaded.sum()
        sums = {"diverged": 0, "overloaded": int(overloaded), "rounds": int(decoded.rounds.sum())}
        return decoded, tally + Tally(sums, warnings=(_OVERLOADED,) if overloaded else ())

    def columns(self, tally: Tally) -> dict[str, Any]:
        own = {"rounds_per_scene": tally.per_scene("rounds"), "overloaded_frames": int(tally.sums["overloaded"])}
        return {"topology": TOPOLOGIES[self.receiver.mode]} | cost_columns(tally) | own | error_columns(tally)
