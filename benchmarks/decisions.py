"""python -m benchmarks.decisions [SEED] [SET-UPS]: the decisions with no labels, on set-ups drawn at random."""

import sys
import time
import warnings
from dataclasses import replace

import numpy as np
import torch

import cadtorch
from benchmarks.setups import random_scenes
from cadtorch import decide
from cadtorch._core.scene import Scene
from cadtorch._engine.decision.decoys import NoDecoysError
from cadtorch._engine.decision.false_alarm import reader_of
from cadtorch._engine.decision.rule import Decision
from cadtorch._tools.evaluation.fit import verdict_on
from cadtorch._tools.evaluation.trials import Found, Trial

_FACTOR, _MARGIN = 1.3, 0.005
"""An AER is near the best if it is within this factor of it, plus this much."""
_SHARE_ERROR = 0.1
_SET_UPS_PER_EMPTY_ONE = 4


def _share_error(detector: cadtorch.Detector, scene: Scene, result: cadtorch.Result) -> float:
    """Of the verdict on this result's list; NaN if it gives no share."""
    assert scene.active is not None
    trial = Trial(name="", label="", detector=detector, decision=Decision("auto"))
    if result.doubted is None:
        trial = replace(trial, found=Found(float(result.threshold[0])))
    try:
        share = verdict_on(trial, reader_of(scene.observation), len(scene)).false_share
    except NoDecoysError:
        share = None
    return np.nan if share is None else share - float((~scene.active[result.detected]).float().mean())


def _measured(detector: cadtorch.Detector, scene: Scene) -> list[float]:
    """The AER at the best threshold, scene by scene and with decoys; the verdict's error; and the two runs' seconds."""
    start = time.process_time()
    plain = detector(scene.observation)
    middle = time.process_time()
    decided = decide(detector, scene.observation)
    seconds = [middle - start, time.process_time() - middle]
    alone, pooled = (cadtorch.error_rates(each, scene.active) for each in (plain, decided))
    return [alone["aer_best"], alone["aer"], pooled["aer"], _share_error(detector, scene, decided), *seconds]


@torch.no_grad()
def main(seed: int = 0, count: int = 100) -> None:
    warnings.simplefilter("ignore")
    print(
        "| Detector | Near the best: each scene alone; decoys | Mean excess AER | Verdict within 0.1 | Time | Nobody |"
    )
    for detector in (cadtorch.CAD(), cadtorch.MLLocal(), cadtorch.CADBayes(), cadtorch.UnrolledNet()):
        rows = [_measured(detector, random_scenes(seed, index)[1]) for index in range(count)]
        best, alone, pooled, error, plain_s, decided_s = np.array(rows).T
        near = "; ".join(f"{np.mean(each <= _FACTOR * best + _MARGIN):.0%}" for each in (alone, pooled))
        excess = "; ".join(f"{np.mean(each - best):.3f}" for each in (alone, pooled))
        verdicts = f"{np.sum(abs(error) <= _SHARE_ERROR)} of {np.isfinite(error).sum()}"
        empty = (random_scenes(seed, index, nobody=True)[1] for index in range(count // _SET_UPS_PER_EMPTY_ONE))
        false = [float(decide(detector, each.observation).detected.float().mean()) for each in empty]
        quiet = f"median {np.median(false):.4f}, most {max(false):.4f}"
        ratio = f"{decided_s.sum() / plain_s.sum():.2f}"
        print(f"| {type(detector).__name__} | {near} | {excess} | {verdicts} | {ratio} | {quiet} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
