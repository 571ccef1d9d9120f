"""Fits the shipped network's calibration for the scene, and writes it into the package: python -m docs.calibrate"""

import dataclasses
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any, NamedTuple

import torch
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf
from safetensors.torch import save_file
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from cadtorch import Scene, UnrolledNet
from cadtorch._cli.config.schema import CONF
from cadtorch._cli.factories.plan import make_points, settled
from cadtorch._cli.run.launch import keep_freed_memory
from cadtorch._engine.decision.evidence import Evidence
from cadtorch._engine.decision.readout import Readout
from cadtorch.detectors.learned import probabilities
from cadtorch.scenarios.wide import Wide
from cadtorch.training.calibration import drawn_by_doubt
from cadtorch.training.data import TrainingData

_SEEDS, _STRESS_SCENES, _WIDE_DRAWS, _WIDE_SCENES = range(1200, 1236), 6, 80, 2
"""Each seed has other pilots, and gives scenes of every set-up of the stress study, and of the wide mixture."""
_WIDE_WEIGHT, _KEPT, _LEAST_SPREAD = 0.4, 160, 0.05
_STEPS, _BATCH, _LEARNING_RATE, _WEIGHT_DECAY = 10_000, 256, 0.004, 0.25


class Samples(NamedTuple):
    """A row for each scene and read-out, with some of its devices."""

    odds: Tensor
    scene: Tensor
    active: Tensor
    weight: Tensor


class _Watched(UnrolledNet):
    seen: list[tuple[Tensor, Tensor, Tensor]]

    def probabilities(self, readout: Readout, evidence: Evidence | None) -> Tensor:
        assert evidence is not None
        self.seen.append(
            (readout.observation.scene_index, readout.scores, probabilities.description(readout, evidence))
        )
        return readout.scores


def _set_ups(seed: int) -> Iterator[tuple[Scene, dict[str, Any], float]]:
    """Scenes, the detector's settings for them, and their weight."""
    with initialize_config_dir(str(CONF), version_base="1.3"):
        config: Any = OmegaConf.to_container(compose("evaluate", ["experiment=stress", f"seed={seed}"]), resolve=True)
    for point in make_points(settled(config | {"detectors": ["cad"]}, frozenset()), frozenset(), lambda line: None):
        scene, trial = point.draw("train", 0, _STRESS_SCENES), point.trials[0]
        settings = {key: getattr(trial.detector, key) for key in ("neighbors", "neighbor_radius_m", "fronthaul")}
        yield dataclasses.replace(scene, observation=trial.seen(scene.observation)), settings, 1.0
    wide = TrainingData(Wide(plain=0.05, shares=Wide().shares | {"urban": 0.3, "flat": 0.12, "uniform": 0.08}), seed)
    for index in range(_WIDE_DRAWS):
        yield wide.batch(index, 0, 1, _WIDE_SCENES), wide.settings(index, 0, 1), _WIDE_WEIGHT


@torch.no_grad()
def _samples(seed: int) -> list[Any]:
    torch.set_num_threads(1)
    keep_freed_memory()
    warnings.simplefilter("ignore")
    generator, parts = torch.Generator().manual_seed(seed), []
    for scene, settings, importance in _set_ups(seed):
        assert scene.active is not None
        detector = _Watched(**settings)
        detector.seen = []
        detector(scene.observation)
        for index, scores, described in detector.seen:
            kept, weight = drawn_by_doubt(scores, _KEPT, generator)
            active = scene.active[index - scene.observation.first_scene].gather(1, kept).float()
            parts.append(
                Samples(probabilities.log_odds(scores.gather(1, kept)), described, active, importance * weight)
            )
    return [torch.cat(each).numpy() for each in zip(*parts, strict=True)]


def _fitted(samples: Samples) -> probabilities.SceneCalibration:
    torch.manual_seed(0)
    calibration = probabilities.SceneCalibration(samples.scene.mean(0), samples.scene.std(0) + _LEAST_SPREAD)
    optimizer = torch.optim.AdamW(calibration.parameters(), _LEARNING_RATE, weight_decay=_WEIGHT_DECAY)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, _STEPS)
    for batch in torch.randint(len(samples.scene), (_STEPS, _BATCH)):
        odds, scene, active, weight = (each[batch] for each in samples)
        optimizer.zero_grad()
        binary_cross_entropy_with_logits(calibration(odds, scene), active, weight).backward()
        optimizer.step()
        schedule.step()
    return calibration


def main() -> None:
    with ProcessPoolExecutor(torch.get_num_threads(), get_context("spawn")) as pool:
        parts = [map(torch.from_numpy, each) for each in pool.map(_samples, _SEEDS)]
    samples = Samples(*map(torch.cat, zip(*parts, strict=True)))
    fingerprint = probabilities.fingerprint(UnrolledNet().parameters())
    probabilities.FILE.parent.mkdir(exist_ok=True)
    save_file(_fitted(samples).state_dict() | {"fingerprint": fingerprint}, probabilities.FILE)


if __name__ == "__main__":
    main()
