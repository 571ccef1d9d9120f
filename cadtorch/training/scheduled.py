"""The Lightning module of train.py: each step draws its own scenes and random numbers, so a run resumes exactly."""

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from cadtorch._core.draws import derive_seed
from cadtorch._core.errors import check_choice
from cadtorch._core.fusion import Options, compiling
from cadtorch.detectors import Detector, UnrolledNet
from cadtorch.detectors.weights import KEY, Weights
from cadtorch.training.calibration import fitted, samples_of
from cadtorch.training.data import Data, TrainingData
from cadtorch.training.module import DetectorModule
from cadtorch.training.pilots import LearnedPilots
from cadtorch.training.settings import TrainerSettings

_OPTIMIZERS: dict[str, Callable[..., torch.optim.Optimizer]] = {
    "adam": partial(torch.optim.Adam, betas=(0.9, 0.99)),
    "muon": partial(torch.optim.Muon, weight_decay=0.0, adjust_lr_fn="match_rms_adamw"),
}


class _Endless:
    """Lightning wants batches, but `training_step` draws its own from the global step."""

    def __iter__(self) -> Iterator[int]:
        return itertools.count()


@contextmanager
def _set(detector: Detector, settings: dict[str, Any]) -> Iterator[None]:
    """For one step, those of the settings that the detector can take and that its weights are not tied to."""
    fixed = getattr(detector, "trained_settings", ())
    free = vars(detector).keys() - fixed if detector.topology == "decentralised" else set()
    before = {name: getattr(detector, name) for name in settings.keys() & free}
    vars(detector).update({name: settings[name] for name in before})
    try:
        yield
    finally:
        vars(detector).update(before)


class ScheduledModule(DetectorModule):
    """Follows `TrainerSettings`, and skips steps that are not finite. `Validation` takes the place of Lightning's."""

    def __init__(self, detector: Detector, data: Data, settings: TrainerSettings, compiles: bool = False) -> None:
        super().__init__(detector, settings.learning_rate)
        self.data, self.settings = data, settings
        self.compile_options: Options | None = {} if compiles else None
        """For the steps alone. Validation is too short to repay graphs of its own."""
        self.automatic_optimization = False
        self.first_aer = self.best_aer = math.inf
        self.skipped_steps = 0
        self.pilots = None
        if settings.learn_pilots:
            assert isinstance(data, TrainingData) and data.pilots is not None
            self.pilots = LearnedPilots(
                data.pilots, "power" if settings.learn_pilots is True else settings.learn_pilots
            )
            if settings.spread_pilots:
                self.pilots.spread()

    @property
    def current_data(self) -> Data:
        """With the pilots as they now are."""
        return self.data if self.pilots is None else replace(self.data, pilots=self.pilots())

    def train_dataloader(self) -> Any:
        return _Endless()

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        groups = self.detector.parameter_groups()
        if self.pilots is not None:
            groups["adam"] = [*groups.get("adam", []), *self.pilots.parameters()]
        for name in groups:
            check_choice("A key of parameter_groups()", name, _OPTIMIZERS)
        return [make(groups[name]) for name, make in _OPTIMIZERS.items() if groups.get(name)]

    def training_step(self, *_: Any) -> dict[str, Tensor]:
        step, settings = self.global_step, self.settings
        scene = self.current_data.batch(
            step, self.global_rank, self.trainer.world_size, settings.scenes_per_step, self.device
        )
        torch.manual_seed(derive_seed(self.data.seed, "dropout", step, self.global_rank))
        buffers = [(each, each.clone()) for each in self.detector.buffers()]
        changes = self.data.settings(step, self.global_rank, self.trainer.world_size)
        with _set(self.detector, changes), compiling(self.compile_options):
            loss = self._loss_of_step(scene)
        self.zero_grad()
        # A loss that is not finite poisons its gradient, which DDP shares, so that every rank skips the same steps.
        self.manual_backward(loss * (1 + 0 * loss.detach()))
        norm = torch.nn.utils.clip_grad_norm_(self.parameters(), settings.gradient_clip)
        if not norm.isfinite():
            self.zero_grad()
            self.skipped_steps += 1
            for buffer, before in buffers:  # such as the running means of a batch norm
                buffer.copy_(before)
        for optimizer in self.trainer.optimizers:
            for group in optimizer.param_groups:
                group["lr"] = settings.rate_at(step)
        for optimizer in self.trainer.optimizers[1:]:
            optimizer.step()
        counted = self.optimizers()  # Lightning's wrappers count global steps, so only one of them steps
        (counted[0] if isinstance(counted, list) else counted).step()
        return {"loss": loss.detach(), "gradient_norm": norm}

    def calibrate(self, device: torch.device, stopped: Callable[[], int]) -> None:
        """On the training scenes that would come next. Once `stopped`, it gives up."""
        detector, first = self.detector.to(device).eval(), self.settings.max_steps * self.settings.scenes_per_step
        assert isinstance(detector, UnrolledNet)
        generator, samples = torch.Generator().manual_seed(derive_seed(self.data.seed, "calibration")), []
        for index in range(first, first + self.settings.calibration_scenes):
            if stopped():
                return
            with _set(detector, self.data.settings(index, 0, 1)):
                scene = self.data.batch(index, 0, 1, 1, device)
                samples += samples_of(detector, scene, generator)
                self._widen(scene, detector.trained_on)
        detector.calibration = fitted(detector.width, samples, generator) if samples else None

    def weights(self) -> Weights:
        return self.detector.stored_weights() or super().weights()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint[KEY] |= {"first_aer": self.first_aer, "best_aer": self.best_aer, "skipped_steps": self.skipped_steps}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self.best_aer, self.skipped_steps = checkpoint[KEY]["best_aer"], checkpoint[KEY]["skipped_steps"]
        self.first_aer = checkpoint[KEY].get("first_aer", math.inf)
        stored = {name.removeprefix("detector."): value for name, value in checkpoint["state_dict"].items()}
        if (tensors := self.detector.migrate_weights(stored)) is not stored:  # the optimisers' moments no longer fit
            checkpoint["state_dict"] = {f"detector.{name}": value for name, value in tensors.items()}
            checkpoint["optimizer_states"] = [each.state_dict() for each in self.configure_optimizers()]
