"""From decisions to error rates."""

import time
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cadtorch.core.errors import InputError
from cadtorch.core.result import Result
from cadtorch.core.scene import Scene
from cadtorch.decision.rule import Decision, Decisions
from cadtorch.detectors import Detector
from cadtorch.evaluation.histogram import Histogram
from cadtorch.evaluation.intervals import sum_of_rates
from cadtorch.evaluation.tally import Tally, moments

RELIABILITY_EDGES = np.array([0, 0.01, 0.03, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.97, 0.99, 1])


def timed(detector: Detector, scene: Scene, history: bool = False) -> tuple[Result, float]:
    """The result and the seconds that it took. Only a bound is given the truth."""
    truth = {"active": scene.active} if detector.knows == "truth" else {}
    start = time.perf_counter()
    with torch.no_grad():
        result = detector(scene.observation, history=history, **truth)
    result.scores.sum().item()  # waits for the device
    return result, time.perf_counter() - start


def _channel_errors(result: Result, scene: Scene) -> dict[str, float]:
    """Over the links from each active device to its serving AP, which every AMP detector estimates."""
    if result.channels is None or scene.channels is None or scene.transmitters is None:
        return {}
    scenes = torch.arange(len(result.ap), device=result.ap.device)[:, None]
    ap = result.ap.gather(1, scene.transmitters)
    truth = scene.channels[scenes, ap, torch.arange(ap.shape[1], device=ap.device)]
    error = (result.channels[scenes, ap, scene.transmitters] - truth) * (truth != 0)
    return {
        "channel_error": float(error.to(torch.complex128).abs().square().sum()),
        "channel_power": float(truth.abs().square().sum()),
    }


def _reliability(scores: Tensor, active: Tensor) -> np.ndarray:
    """For each bin of probability: the devices, the sum of their scores, and how many were active."""
    values = scores.flatten().double().cpu().numpy()
    weights = (None, values, active.flatten().double().cpu().numpy())
    return np.stack([np.histogram(values, RELIABILITY_EDGES, weights=each)[0] for each in weights])


def tally_of(detector: Detector, scene: Scene, result: Result, decisions: Decisions, seconds: float) -> Tally:
    sums: dict[str, Any] = {
        "scenes": len(result.scores),
        "seconds": seconds,
        "bytes": int(result.fronthaul_bytes.sum()),
        "iterations": int(result.iterations.sum()),
        "diverged": int(result.diverged.sum()),
        "threshold": float(decisions.threshold.double().sum()),
        "detections": int(decisions.detected.sum()),
    }
    active = scene.active
    if active is None:
        return Tally(sums)
    alive, truth = result.alive[..., None], active[:, None]
    events = [active & ~decisions.detected, active, ~active & decisions.detected, ~active]
    events += [alive & each for each in (truth & ~decisions.at_aps, truth, ~truth & decisions.at_aps, ~truth)]
    counts = torch.stack([each.flatten(1).sum(1) for each in events], 1).cpu().numpy()
    sums |= moments(counts) | {"errors": int(counts[:, [0, 2]].sum())} | _channel_errors(result, scene)
    if detector.gives_probabilities:
        sums["reliability"] = _reliability(result.scores, active)
    histograms = {"final": Histogram.of(result.scores, active)}
    if result.history is not None:
        steps = result.history.shape[1]
        for t in range(max(steps, getattr(detector, "iterations", 0))):
            histograms[str(t)] = Histogram.of(result.history[:, min(t, steps - 1)], active, 2**12)
    return Tally(sums, histograms)


def cost_columns(tally: Tally) -> dict[str, Any]:
    return {
        "scenes": tally.scenes,
        "seconds_per_scene": tally.per_scene("seconds"),
        "fronthaul_bytes_per_scene": tally.per_scene("bytes"),
        "diverged_scenes": int(tally.sums["diverged"]),
    }


def row_of(tally: Tally, decision: Decision) -> dict[str, Any]:
    sums = tally.sums
    row: dict[str, Any] = cost_columns(tally) | {
        "threshold": tally.per_scene("threshold"),
        "threshold_rule": decision.rule,
        "iterations": tally.per_scene("iterations"),
        "detections": int(sums["detections"]),
    }
    if "totals" not in sums:
        return row
    totals = sums["totals"]
    misses, active, false_alarms, silent = (int(each) for each in totals[:4])
    aps = (totals[5] + totals[7]) / (active + silent)
    rates = {"aer": [(0, 1), (2, 3)], "p_miss": [(0, 1)], "p_false_alarm": [(2, 3)], "aer_all_aps": [(4, 5), (6, 7)]}
    for name, pairs in rates.items():
        rate, interval = sum_of_rates(totals, sums["products"], tally.scenes, pairs, aps if "aps" in name else 1)
        row |= {name: rate, f"{name}_interval": list(interval)}
    best = tally.histograms["final"].least_aer()
    row["aer_best"] = min(best, row["aer"]) if decision.rule in ("fixed", "calibrated") else best
    row |= {"misses": misses, "active_devices": active, "false_alarms": false_alarms, "silent_devices": silent}
    if sums.get("channel_power"):
        row["nmse"] = float(sums["channel_error"] / sums["channel_power"])
    return row


def curves_of(tally: Tally) -> dict[str, Any]:
    """What the plots need besides the row."""
    curves: dict[str, Any] = {}
    if "final" in tally.histograms:
        roc = tally.histograms["final"].roc()
        travelled = np.log(roc.p_miss + 1e-6) - np.log(roc.p_false_alarm + 1e-6)
        kept = np.unique(np.searchsorted(travelled, np.linspace(travelled[0], travelled[-1], 120)))
        curves["roc"] = {"p_false_alarm": roc.p_false_alarm[kept].tolist(), "p_miss": roc.p_miss[kept].tolist()}
    if steps := sum(name.isdigit() for name in tally.histograms):
        curves["aer_by_iteration"] = [tally.histograms[str(t)].least_aer() for t in range(steps)]
    if "reliability" in tally.sums:
        devices, scores, active = tally.sums["reliability"][:, tally.sums["reliability"][0] > 0]
        curves["reliability"] = {
            "devices": devices.tolist(),
            "score": (scores / devices).tolist(),
            "active": (active / devices).tolist(),
        }
    return curves


def error_rates(result: Result, active: Any, threshold: float | str = "auto") -> dict[str, float]:
    """`aer`, `p_miss`, `p_false_alarm` at the threshold, and `aer_best`, the least AER over all thresholds."""
    truth = torch.as_tensor(active, device=result.scores.device).bool()
    if truth.shape != result.scores.shape:
        raise InputError(f"active has shape {list(truth.shape)}, but the scores have {list(result.scores.shape)}.")
    detected = Decision(threshold)(result).detected
    p_miss = float((truth & ~detected).sum() / truth.sum().clamp_min(1))
    p_false_alarm = float((~truth & detected).sum() / (~truth).sum().clamp_min(1))
    best = Histogram.of(result.scores.detach(), truth).least_aer()
    return {"aer": p_miss + p_false_alarm, "p_miss": p_miss, "p_false_alarm": p_false_alarm, "aer_best": best}
