"""Algorithm 2: an activity detector finds each sub-slot's codewords, and the tree decoder stitches them at every AP."""

import time
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from cadtorch._core.errors import InputError, check_count, check_number
from cadtorch._core.limits import require_memory
from cadtorch._core.observation import Observation
from cadtorch._core.result import Result
from cadtorch._engine.decision.threshold import two_means_split
from cadtorch.detectors import Detector
from cadtorch.unsourced.tree.code import TreeCode
from cadtorch.unsourced.tree.stitching import Entries, Stitcher

_RANKED_LIST = 1.5
"""With `rank_paths`, lists may be this much longer than the parity alone could bear."""


def _entries(scores: Float[Tensor, "lists codewords"], listed: Bool[Tensor, "lists codewords"], usual: int) -> Entries:
    """The listed codewords, each with a merit that acts as its log-probability. Those past `usual` are spare.

    The merit rises with the score, up to where the listed scores split into two clusters, and then levels off.
    """
    values, index = torch.where(listed, scores, -torch.inf).topk(max(1, int(listed.sum(1).max())))
    listed = listed.gather(1, index)
    above = (values - scores.median(1, keepdim=True).values).clamp_min(0)
    merit = torch.nn.functional.logsigmoid(4 * (above / two_means_split(above)[:, None].clamp_min(1e-30) - 1))
    owner, place = listed.nonzero().T
    return Entries(*(each.cpu().numpy() for each in (owner, index[listed], merit[listed].double(), place >= usual)))


@dataclass(frozen=True)
class Decoded:
    """What the tree code's `Receiver` found in a batch of frames."""

    messages: list[list[list[bytes]]]
    """`[frame][ap]`, the likeliest first."""
    capped: Bool[np.ndarray, "frames aps"]
    """Where there were more paths than `max_paths`, so that only the best were kept."""
    alive: Bool[np.ndarray, "frames aps"]
    diverged: Bool[np.ndarray, " frames"]
    fronthaul_bytes: np.ndarray
    stitching_seconds: float
    warnings: tuple[str, ...] = ()
    """Those of the inner detector."""

    @property
    def union(self) -> list[list[bytes]]:
        """[frame]: what any AP decoded."""
        return [list(dict.fromkeys(message for at_ap in frame for message in at_ap)) for frame in self.messages]


@dataclass(frozen=True, eq=False)
class Receiver:
    """Call it with an `Observation` whose pilots are the codebook and whose scenes are sub-slots, frame after frame.

    Args:
        detector: the inner decoder.
        code: the outer code.
        threshold: list the codewords that score above it: a number, one per sub-slot, or `auto`.
        list_size: list this many instead. With neither, lists are as long as the parity can bear.
        rank_paths: take longer lists, keep the paths with the best scores, and drop those that better ones explain.
        restrict: decode sub-slots in turn, each among the codewords that a surviving path could take.
        max_paths: the cap for each AP in each frame.
    """

    detector: Detector
    code: TreeCode
    _: KW_ONLY
    threshold: float | list[float] | str | None = None
    list_size: int | None = None
    rank_paths: bool = False
    restrict: bool = False
    max_paths: int = 8192

    def __post_init__(self) -> None:
        check_count("receiver.max_paths", self.max_paths)
        if self.detector.knows in ("association", "covariances", "truth"):
            raise InputError(
                f"{type(self.detector).__name__} needs to know the {self.detector.knows}, but a codeword belongs to no "
                "device or AP. Use a detector such as cad, unrolled_net or ml_local."
            )
        if self.list_size is not None:
            check_count("The list size (top_k)", self.list_size, 1, 2**self.code.block_bits)
            if self.threshold is not None:
                raise InputError("Give either a threshold or a list size, not both.")
        if self.threshold is not None and self.threshold != "auto":
            levels = self.threshold if isinstance(self.threshold, list) else [self.threshold]
            for level in levels:
                check_number("threshold", level)
            if len(levels) not in (1, self.code.sub_slots):
                raise InputError(f"threshold has {len(levels)} values, but there are {self.code.sub_slots} sub-slots.")

    @cached_property
    def size(self) -> int | None:
        """The length of each list, unless a threshold sets it."""
        if self.threshold is not None or self.list_size is not None:
            return self.list_size
        return min(2**self.code.block_bits, round(self.code.longest_list() * (_RANKED_LIST if self.rank_paths else 1)))

    def check(self, observation: Observation) -> None:
        """Raise if these frames cannot be decoded."""
        code = self.code
        self.detector.check(observation)
        if observation.devices != 2**code.block_bits:
            raise InputError(f"The codebook has {observation.devices} columns, but the code needs 2^{code.block_bits}.")
        if observation.scenes % code.sub_slots:
            raise InputError(f"There are {observation.scenes} sub-slots, but each frame has {code.sub_slots}.")
        lists = observation.scenes // code.sub_slots * observation.aps
        needed = lists * self.max_paths * (32 * code.sub_slots + 400)
        require_memory(needed, f"Stitching {lists} lists", "Lower receiver.max_paths, or decode fewer frames at once.")

    def _bar(self, scores: Float[Tensor, "lists codewords"], slot: int, auto: Tensor, last: Tensor | None) -> Tensor:
        """What a codeword must score above. Scores that tie for the last place, such as zeros, are all left out."""
        if self.size is None:
            level = self.threshold[slot % len(self.threshold)] if isinstance(self.threshold, list) else self.threshold
            return auto if level == "auto" else scores.new_tensor(level)
        if self.restrict and last is not None:
            # Every candidate passes its parity check, so a list of fixed size would let wrong paths through.
            # The first sub-slot, which is not restricted, sets the bar for all.
            return last
        if self.size == scores.shape[1]:
            return scores.new_tensor(-torch.inf)
        return scores.topk(self.size + 1).values[:, -1:]

    def _detect(self, observation: Observation, stitcher: Stitcher) -> Iterator[tuple[Result, slice, Tensor | None]]:
        """For each sub-slot: a result, that sub-slot's scenes in it, and its candidates."""
        slots = self.code.sub_slots
        if not self.restrict:
            result = self.detector(observation)
            yield from ((result, slice(slot, None, slots), None) for slot in range(slots))
            return
        for slot in range(slots):
            if self.code.parity_bits[slot] == self.code.block_bits:
                # Here wrong paths must fail. Among so few candidates, they would absorb the power of lost messages.
                yield self.detector(observation[slot::slots]), slice(None), None
                continue
            allowed = torch.from_numpy(stitcher.candidates()).to(observation.device)
            part = observation[slot::slots].replace(candidates=allowed.view(-1, observation.aps, observation.devices))
            yield self.detector(part), slice(None), allowed

    @torch.no_grad()
    def __call__(self, observation: Observation) -> Decoded:
        """Decode every frame at every AP."""
        self.check(observation)
        aps, frames = observation.aps, observation.scenes // self.code.sub_slots
        observation = observation.replace(frame_index=observation.scene_index // self.code.sub_slots)
        stitcher = Stitcher(self.code, frames * aps, self.max_paths)
        sent, diverged, seconds = np.zeros(frames, int), np.zeros(frames, bool), 0.0
        bar, usual = None, 0 if self.restrict else self.code.longest_list()
        warnings: dict[str, None] = {}
        for slot, (result, scenes, candidates) in enumerate(self._detect(observation, stitcher)):
            sent += result.fronthaul_bytes[scenes].cpu().numpy()
            diverged |= result.diverged[scenes].cpu().numpy()
            warnings |= dict.fromkeys(result.warnings)
            start = time.perf_counter()
            alive = result.alive[scenes].reshape(-1, 1)
            auto = result.threshold[scenes].repeat_interleave(aps)[:, None]
            allowed = alive if candidates is None else alive & candidates
            scores = result.ap_scores[scenes].flatten(0, 1)
            bar = self._bar(scores, slot, auto, bar)
            stitcher.extend(_entries(scores, allowed & (scores > bar), usual))
            seconds += time.perf_counter() - start
        start = time.perf_counter()
        messages: list[list[list[bytes]]] = [[[] for _ in range(aps)] for _ in range(frames)]
        owners, indices = stitcher.paths(distinct=self.rank_paths)
        for owner, message in zip(owners.tolist(), self.code.messages(indices), strict=True):
            messages[owner // aps][owner % aps].append(message)
        seconds += time.perf_counter() - start
        capped, up = stitcher.capped.reshape(frames, aps), alive.view(frames, aps).cpu().numpy()
        return Decoded(messages, capped, up, diverged, sent, seconds, tuple(warnings))
