"""A training run in a folder: it validates, saves, stops cleanly on a signal, and goes on from where it was."""

import logging
import signal
import threading
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment

from cadtorch.core.files import atomic
from cadtorch.detectors import Unrolled
from cadtorch.detectors.weights import read_weights, write_weights
from cadtorch.training.data import TrainingData
from cadtorch.training.module import Unfolding
from cadtorch.training.settings import TrainerSettings
from cadtorch.training.validation import Validation

_LOG_EVERY = 10


class Supervisor(lightning.Callback):
    """Left to itself, Lightning exits 0 on SIGTERM, and under DDP it hangs. Here a handler only sets a flag, which all
    ranks share at the end of a step."""

    def __init__(self, module: Unfolding, folder: Path, say: Callable[[str], None]) -> None:
        self.module, self.folder, self.say = module, folder, say
        self.stopped_by = self._signal = 0
        self.validation: Validation | None = None
        self._losses: list[float] = []

    def _remember(self, number: int, frame: object) -> None:
        self._signal = number

    def on_train_start(self, trainer: lightning.Trainer, _: Any) -> None:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, self._remember)
        module, self._started = self.module, time.monotonic()
        if trainer.is_global_zero:
            batches = module.data.validation(module.settings.validation_scenes, module.device)
            self.validation = Validation(module.detector, batches, self.folder, trainer.global_step)
        if trainer.global_step == 0:  # fine-tuning may never beat its start
            self._validate(trainer)

    def _save(self, trainer: lightning.Trainer, name: str) -> None:
        if not trainer.is_global_zero:
            trainer.save_checkpoint(self.folder / name)  # every rank takes part, and only the first writes
            return
        with atomic(self.folder / name) as temporary:
            trainer.save_checkpoint(temporary)

    def _validate(self, trainer: lightning.Trainer) -> None:
        module, aer = self.module, 0.0
        if self.validation:
            aer = self.validation(trainer.global_step)["aer"]
            self.say(
                f"step {trainer.global_step:>6} of {module.settings.max_steps}   validation AER {aer:.4f}   "
                f"{self.validation.baseline_name} {self.validation.baseline.rates['aer']:.4f}   "
                f"{time.monotonic() - self._started:,.0f} s"
                + (f"   {module.skipped_steps} steps skipped as not finite" if module.skipped_steps else "")
            )
        aer = trainer.strategy.broadcast(aer)
        if aer < module.best_aer:
            module.best_aer = aer
            self._save(trainer, "best.ckpt")

    def _log(self, step: int, outputs: Any) -> None:
        if self.validation is None:
            return
        self._losses += [float(outputs["loss"])] if outputs["loss"].isfinite() else []
        if self._losses and (step % _LOG_EVERY == 0 or step == self.module.settings.max_steps):
            writer = self.validation.writer
            writer.add_scalar("train/loss", sum(self._losses) / len(self._losses), step)
            writer.add_scalar("train/gradient_norm", outputs["gradient_norm"], step)
            writer.add_scalar("train/learning_rate", self.module.settings.rate_at(step - 1), step)
            self._losses = []

    def on_train_batch_end(self, trainer: lightning.Trainer, _: Any, outputs: Any, *batch: Any) -> None:
        step, settings = trainer.global_step, self.module.settings
        self._log(step, outputs)
        due = step % settings.validate_every == 0 or step == settings.max_steps
        if due:
            self._validate(trainer)
        flag = torch.tensor(self._signal, device=self.module.device)
        self.stopped_by = int(trainer.strategy.reduce(flag, reduce_op="max"))
        if due or self.stopped_by:
            self._save(trainer, "last.ckpt")
        trainer.should_stop = bool(self.stopped_by)


def fit(
    detector: Unrolled,
    data: TrainingData,
    settings: TrainerSettings,
    folder: Path,
    device: torch.device,
    say: Callable[[str], None] = print,
) -> int:
    """Train, from the folder's last.ckpt if it has one. Returns the signal that stopped the run, or 0."""
    detector.thaw()
    module, last = Unfolding(detector, data, settings), folder / "last.ckpt"
    if last.exists():
        read_weights(last)  # for its clear errors
        say(f"Going on from {last}.")
    supervisor = Supervisor(module, folder, say)
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", ".*(resuming from a checkpoint that ended|LeafSpec|in eval mode|GPU available).*"
        )
        trainer = lightning.Trainer(
            accelerator=device.type,
            devices=[device.index] if device.index and settings.devices == 1 else settings.devices,
            strategy="ddp_find_unused_parameters_true" if settings.devices > 1 else "auto",
            plugins=[LightningEnvironment()] if settings.devices == 1 else None,
            max_steps=settings.max_steps,
            callbacks=[supervisor],
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            default_root_dir=folder,
        )
        try:
            trainer.fit(module, ckpt_path=last if last.exists() else None, weights_only=True)
        finally:
            if supervisor.validation:
                supervisor.validation.close()
            if threading.current_thread() is threading.main_thread():
                for number, handler in handlers.items():
                    signal.signal(number, handler)
    if trainer.is_global_zero and not supervisor.stopped_by:
        with atomic(folder / "last.safetensors") as temporary:
            write_weights(detector.weights(), temporary)
    return supervisor.stopped_by
