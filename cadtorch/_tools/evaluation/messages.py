"""Error rates of decoded messages."""

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cadtorch._core.errors import InputError
from cadtorch._core.observation import Observation
from cadtorch._tools.evaluation.columns import cost_columns
from cadtorch._tools.evaluation.intervals import gamma_interval
from cadtorch._tools.evaluation.tally import Findings, Tally, moments
from cadtorch._tools.evaluation.trials import Trial
from cadtorch.unsourced import CodedResult, Decoded, Frames, Receiver


def _mean_errors(sent: set[bytes], lists: list[list[bytes]]) -> list[float]:
    """Means over the lists: the share of messages missed, the share of the list that is false, and both as counts."""
    counts = np.array([[len(sent.difference(each)), len(set(each) - sent), len(each)] for each in lists])
    missed, false, length = counts.T
    return [(missed / max(len(sent), 1)).mean(), (false / length.clip(1)).mean(), missed.mean(), false.mean()]


def _live_lists(decoded: Decoded | CodedResult) -> list[list[list[bytes]]]:
    return [
        [each for each, up in zip(*pair, strict=True) if up]
        for pair in zip(decoded.messages, decoded.alive, strict=True)
    ]


def tally_of_messages(frames: Frames, decoded: Decoded | CodedResult, seconds: float) -> Tally:
    """What both schemes count."""
    live = _live_lists(decoded)
    sums: dict[str, Any] = {
        "scenes": len(live),
        "seconds": seconds,
        "bytes": int(decoded.fronthaul_bytes.sum()),
        "detections": sum(map(len, decoded.union)),
    }
    if frames.messages is None:
        return Tally(sums)
    sent = [set(messages) for messages in frames.messages]
    table = np.array(
        [
            _mean_errors(truth, lists) + _mean_errors(truth, [union])
            for truth, lists, union in zip(sent, live, decoded.union, strict=True)
        ]
    )
    return Tally(sums | moments(table) | {"sent": sum(map(len, sent)), "errors": table[:, 2:4].sum()})


def tally_of_frames(frames: Frames, decoded: Decoded, seconds: float) -> Tally:
    """With what only the tree code counts."""
    sums = {
        "stitching": decoded.stitching_seconds,
        "diverged": int(decoded.diverged.sum()),
        "capped": int(decoded.capped.sum()),
        "empty": sum(not each for lists in _live_lists(decoded) for each in lists),
    }
    return tally_of_messages(frames, decoded, seconds) + Tally(sums, warnings=decoded.warnings)


def error_columns(tally: Tally) -> dict[str, Any]:
    """The count of messages found and, where the truth is known, P_e with its parts and its interval."""
    sums, frames = tally.sums, tally.scenes
    row: dict[str, Any] = {"detections": int(sums["detections"])}
    if "totals" not in sums:
        return row
    means, weight = sums["totals"] / frames, 1 / max(int(sums["sent"]), 1)
    for suffix, first in (("", 0), ("_union", 4)):
        miss, false = (float(each) for each in means[first : first + 2])
        square = float(sums["products"][first : first + 2, first : first + 2].sum()) / frames
        between_frames = (square - (miss + false) ** 2) / max(frames - 1, 1)
        # APs make the same errors, so they do not count as further trials.
        variance = max(between_frames, weight * (miss * (1 - miss) + false * (1 - false)))
        low, high = gamma_interval(miss + false, variance, weight, frames)
        row |= {f"p_error{suffix}": miss + false, f"p_error{suffix}_interval": [low, min(high, 2.0)]}
        row |= {f"p_miss{suffix}": miss, f"p_false_alarm{suffix}": false}
    counts = {"misses": float(sums["totals"][2]), "false_alarms": float(sums["totals"][3])}
    return row | counts | {"messages": int(sums["sent"])}


def messages_of(found: Findings) -> list[list[list[bytes]]]:
    """[frame][ap], from the findings of a `MessageTrial`."""
    return [[list(map(bytes.fromhex, heard.split())) for heard in frame] for frame in found["messages"]]


@dataclass(kw_only=True)
class MessageTrial(Trial):
    """Unsourced random access: which messages were sent. A scene is a frame."""

    receiver: Receiver

    @property
    def needs_calibration(self) -> bool:
        return False

    @property
    def needs_decoys(self) -> bool:
        return False

    def check(self, observation: Observation) -> None:
        if self.decision.false_alarm is not None:
            raise InputError("false_alarm does not apply to unsourced access, where parity checks reject false words.")
        self.receiver.check(observation)
        super().check(observation)

    def decode(self, frames: Frames) -> tuple[Decoded, Tally]:
        start = time.perf_counter()
        decoded = self.receiver(frames.observation)
        return decoded, tally_of_frames(frames, decoded, time.perf_counter() - start)

    def measure(self, scene: Any, threshold: float | None) -> Tally:
        decoded, tally = self.decode(scene)
        if not self.keeps_findings:
            return tally
        lists = [[" ".join(map(bytes.hex, heard)) for heard in frame] for frame in decoded.messages]
        return replace(tally, findings=({"messages": np.array(lists)},))

    def _call(self, scene: Any) -> object:
        return self.receiver(scene.observation)

    def columns(self, tally: Tally) -> dict[str, Any]:
        sums, threshold = tally.sums, self.receiver.threshold
        row = cost_columns(tally) | {
            "threshold": float(np.mean(threshold)) if isinstance(threshold, list) else threshold,
            "list_size": self.receiver.size,
            "stitching_seconds_per_scene": tally.per_scene("stitching"),
            "max_paths": self.receiver.max_paths,
            "capped_lists": int(sums["capped"]),
            "empty_lists": int(sums["empty"]),
        }
        return row | error_columns(tally)
