"""From a detector's result and the truth to a tally of its errors."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cadtorch._core.arrays import as_tensor
from cadtorch._core.errors import InputError
from cadtorch._core.observation import Observation
from cadtorch._core.result import Result
from cadtorch._core.scene import Scene, activity_mask
from cadtorch._core.shard import Shard, world_size
from cadtorch._engine.decision.rule import Decision, Decisions
from cadtorch._engine.signal.modulation import MODULATIONS, bits_of
from cadtorch._tools.evaluation.halves import GROUPS
from cadtorch._tools.evaluation.histogram import Histogram
from cadtorch._tools.evaluation.tally import Tally, moments
from cadtorch.detectors import Detector

RELIABILITY_EDGES = np.array([0, 0.01, 0.03, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.97, 0.99, 1])
SLOTS_PER_UNIT = 8
_COARSE_SCORES = 2**12
"""Enough for a curve over the iterations, and for the width of an interval."""


@contextmanager
def evaluating(detector: Detector) -> Iterator[None]:
    """No gradients, no dropout and no learning of batch statistics; each module then gets its mode back."""
    modes = [(module, module.training) for module in detector.modules()]
    detector.eval()
    try:
        with torch.no_grad():
            yield
    finally:
        for module, training in modes:
            module.training = training


def timed(detector: Detector, scene: Scene, history: bool = False) -> tuple[Result, float]:
    """The result and the seconds that it took. Only a bound is given the truth."""
    truth = {"active": scene.active} if detector.knows == "truth" else {}
    start = time.perf_counter()
    with evaluating(detector):
        result = detector(scene.observation, history=history, **truth)
    result.scores.sum().item()  # waits for the device
    return result, time.perf_counter() - start


def _channel_errors(result: Result, scene: Scene) -> dict[str, Tensor]:
    """Over the links from each active device to its serving AP, which every AMP detector estimates."""
    if result.channels is None or scene.channels is None or scene.transmitters is None:
        return {}
    scenes = torch.arange(len(result.ap), device=result.ap.device)[:, None]
    shard, ap = scene.observation.shard, result.ap.gather(1, scene.transmitters)
    row = shard.nearest_row(ap)
    truth = shard.where_held(ap[..., None], scene.channels[scenes, row, torch.arange(ap.shape[1], device=ap.device)], 0)
    error = (result.channels[scenes, row, scene.transmitters] - truth) * (truth != 0)
    return {
        "channel_error": shard.total(error.to(torch.complex128).abs().square().sum()),
        "channel_power": shard.total(truth.abs().square().sum()),
    }


def _reliability(scores: Tensor, active: Tensor) -> Tensor:
    """For each bin of probability: the devices, the sum of their scores, and how many were active."""
    values = scores.flatten().double()
    edges = torch.from_numpy(RELIABILITY_EDGES[1:-1]).to(values.device, non_blocking=True)
    bins = torch.bucketize(values, edges, right=True)
    weights = torch.stack([torch.ones_like(values), values, active.flatten().double()])
    return values.new_zeros(3, len(RELIABILITY_EDGES) - 1).index_add_(1, bins, weights)


def _counts(active: Tensor, decisions: Decisions, alive: Tensor, shard: Shard) -> Tensor:
    """For each scene: misses, active devices, false alarms and silent devices; then the same over all live APs."""
    votes = shard.total((decisions.at_aps & alive[..., None]).sum(1, dtype=torch.int32))
    sent, silent, aps = active.sum(1), (~active).sum(1), shard.total(alive.sum(1))
    at_readout = [(active & ~decisions.detected).sum(1), sent, (~active & decisions.detected).sum(1), silent]
    at_aps = [aps * sent - (votes * active).sum(1), aps * sent, (votes * ~active).sum(1), aps * silent]
    return torch.stack(at_readout + at_aps, 1)


def _sampling_units(observation: Observation) -> Tensor:
    """Each scene's, for intervals. Consecutive slots are alike, so a run of them is one unit."""
    return observation.scene_index // (1 if observation.assumptions.stay is None else SLOTS_PER_UNIT)


def _per_unit(counts: Tensor, unit: Tensor) -> Tensor:
    place = torch.cat([unit.new_zeros(1), unit.diff() != 0]).cumsum(0)
    return torch.zeros_like(counts).index_add_(0, place, counts)


def _bit_errors(result: Result, scene: Scene, decisions: Decisions, unit: Tensor) -> dict[str, Tensor]:
    """Over the active devices. A missed device's bits count as half wrong."""
    if result.soft_bits is None or scene.symbols is None or scene.active is None:
        return {}
    sent = bits_of(scene.symbols.to(result.scores.device), MODULATIONS[scene.observation.assumptions.modulation])
    bits, active = sent.shape[-1], scene.active.to(result.scores.device)
    wrong = torch.where(decisions.detected, ((result.soft_bits < 0) != sent).sum(-1), bits / 2)
    counts = torch.stack([(wrong * active).sum(1), bits * active.sum(1)], 1)
    return {f"bit {name}": value for name, value in moments(_per_unit(counts, unit)).items()}


def _blind_sums(result: Result, active: Tensor, unit: Tensor) -> dict[str, Tensor]:
    """What a user with only signals gets: the errors at the automatic threshold, and the reliability."""
    if result.blind_scores is None or (detected := result.blind_detected) is None:
        return {}
    counts = torch.stack([active & ~detected, active, ~active & detected, ~active], 1).sum(2)
    sums = {f"blind {name}": value for name, value in moments(_per_unit(counts, unit)).items()}
    if result.blind_probabilities is not None:
        sums["reliability_blind"] = _reliability(result.blind_probabilities, active)
    return sums


def _histograms(detector: Detector, result: Result, active: Tensor, group: Tensor) -> dict[str, Histogram]:
    histograms = {}
    for name, scores in (("final", result.scores), ("blind", result.blind_scores)):
        if scores is not None:
            histograms[name] = Histogram.of(scores, active)
            histograms[f"{name} by group"] = Histogram.of(scores, active, _COARSE_SCORES, group, GROUPS)
    if result.history is not None:
        steps = result.history.shape[1]
        for t in range(max(steps, getattr(detector, "iterations", None) or 0)):
            histograms[str(t)] = Histogram.of(result.history[:, min(t, steps - 1)], active, _COARSE_SCORES)
    return histograms


def _on_host(sums: dict[str, Tensor]) -> dict[str, Any]:
    """All in one read from the device. Float64 holds every count exactly."""
    flat = torch.cat([each.detach().flatten().double() for each in sums.values()]).cpu().numpy()
    parts = np.split(flat, np.cumsum([each.numel() for each in sums.values()])[:-1])
    return {
        name: part.reshape(each.shape).astype(float if each.is_floating_point() else np.int64)[()]
        for (name, each), part in zip(sums.items(), parts, strict=True)
    }


def tally_of(detector: Detector, scene: Scene, result: Result, decisions: Decisions, seconds: float) -> Tally:
    """Counted on the result's device, with a single read from it."""
    known = {"scenes": len(result.scores), "seconds": seconds, f"read at {result.read_at}": len(result.scores)}
    known |= {"lone AP": len(result.scores)} if scene.observation.network_aps == 1 else {}
    sums = {
        "bytes": result.fronthaul_bytes.sum().long(),
        "iterations": result.iterations.sum(),
        "diverged": result.diverged.sum(),
        "threshold": decisions.threshold.double().sum(),
        "detections": decisions.detected.sum(),
    }
    if scene.active is None:
        return Tally(known | _on_host(sums), warnings=result.warnings)
    shard = scene.observation.shard
    heard = shard.total(result.alive.any(1))
    if not heard.is_meta and not heard.all():  # a scene that is missing at every AP says nothing of the detector
        if not heard.any():
            return Tally(known | _on_host(sums), warnings=result.warnings)
        scene, result, decisions = scene.select(heard), result.select(heard), Decisions(*(x[heard] for x in decisions))
    assert scene.active is not None
    active, unit = scene.active.to(result.scores.device), _sampling_units(scene.observation)
    counts, group = _counts(active, decisions, result.alive, shard), unit % GROUPS
    sums |= moments(_per_unit(counts, unit)) | {"errors": counts[:, 0:3:2].sum()} | _channel_errors(result, scene)
    sums |= _blind_sums(result, active, unit) | _bit_errors(result, scene, decisions, unit)
    sums["by group"] = counts.new_zeros(GROUPS, 4).index_add_(0, group, counts[:, :4])
    if scene.observation.assumptions.stay is not None:
        sums["units"] = (unit.diff() != 0).sum() + 1
    if result.probabilities is not None:
        sums["reliability"] = _reliability(result.probabilities, active)
    return Tally(known | _on_host(sums), _histograms(detector, result, active, group), result.warnings)


def first_scene(scene: Scene, result: Result, decisions: Decisions) -> Tally:
    """What the map shows of a batch's first scene: the decisions, the live APs, and the AP that hears each best."""
    strength = next(each for each in (scene.observation.gains, result.gamma, result.ap_scores) if each is not None)
    found = {"detected": decisions.detected[0], "alive": result.alive[0], "loudest": strength[0].argmax(0)}
    return Tally({f"map {name}": values.numpy(force=True) for name, values in found.items()})


def error_rates(result: Result | Tensor, active: Any, threshold: float | str = "auto") -> dict[str, float]:
    """`aer`, `p_miss`, `p_false_alarm` at the threshold, and `aer_best`, the least AER over all thresholds.

    `result` is a detector's, or plain scores [scenes, devices]. Those have no automatic threshold, so without a number
    only `aer_best` is given. A rate with no cases, such as `p_miss` when nobody is active, is NaN, and adds nothing to
    the AER. Scenes that are missing at every AP do not count.
    """
    scores = result.scores if isinstance(result, Result) else as_tensor("scores", result).detach()
    if scores.ndim != 2 or scores.is_complex() or scores.isnan().any():
        raise InputError(
            f"The scores must be real numbers, [scenes, devices], with no NaN. These are {list(scores.shape)}."
        )
    truth, decision = activity_mask(active, scores.shape).to(scores.device), Decision(threshold)
    if isinstance(result, Result):
        heard = result.alive.any(1) | (world_size() > 1)  # a rank sees only its own APs
        scores, truth, detected = scores[heard], truth[heard], decision(result).detected[heard]
    elif isinstance(threshold, str):
        return {"aer_best": Histogram.of(scores, truth).least_aer()}
    else:
        detected = scores > threshold
    p_miss = float((truth & ~detected).sum() / truth.sum())
    p_false_alarm = float((~truth & detected).sum() / (~truth).sum())
    best = Histogram.of(scores, truth).least_aer()
    return {
        "aer": float(np.nansum([p_miss, p_false_alarm])),
        "p_miss": p_miss,
        "p_false_alarm": p_false_alarm,
        "aer_best": best,
    }
