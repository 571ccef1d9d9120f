"""A training run in a folder: it validates, saves, stops cleanly on a signal, and goes on from where it was."""

import logging
import os
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import lightning
import torch
from torch.utils import deterministic

from cadtorch._core.errors import InputError
from cadtorch._core.files import atomic
from cadtorch._engine.runtime.iteration import ESTIMATES
from cadtorch._tools.evaluation.ranks import Ranks
from cadtorch.detectors.weights import fits_safetensors, read_weights, write_weights
from cadtorch.training.cluster import placement
from cadtorch.training.pilots import write_pilots
from cadtorch.training.scheduled import ScheduledModule
from cadtorch.training.signals import StopRequest
from cadtorch.training.validation import Validation

_LOG_EVERY = 10
_LEAST_GAIN = 0.02
"""A validation AER that falls by a smaller share has not improved."""
_HARMLESS = ".*(resuming from a checkpoint that ended|LeafSpec|in eval mode|GPU available|`srun`|val_dataloader).*"


class Supervisor(lightning.Callback):
    """Left to itself, Lightning exits 0 on SIGTERM, and under DDP it hangs. Here a handler only sets a flag, which all
    ranks share at the end of a step."""

    def __init__(self, module: ScheduledModule, folder: Path, stop: StopRequest, say: Callable[[str], None]) -> None:
        self.module, self.folder, self.stop, self.say = module, folder, stop, say
        self.stopped_by = 0
        self.validation: Validation | None = None
        self._losses: list[float] = []

    def on_train_start(self, trainer: lightning.Trainer, _: Any) -> None:
        self.stop.listen()  # only now, as Lightning has just set handlers of its own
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
            if module.pilots is not None:  # the solver beside it keeps the first pilots
                with torch.enable_grad():  # weights that are tied to the pilots follow them
                    module.detector(module.current_data.batch(0, 0, 1, 1, module.device).observation, history=ESTIMATES)
                with torch.no_grad():
                    self.validation.batches = module.current_data.validation(
                        module.settings.validation_scenes, module.device
                    )
            aer = self.validation(trainer.global_step)["aer"]
            self.say(
                f"step {trainer.global_step:>6} of {module.settings.max_steps}   validation AER {aer:.4f}   "
                f"{self.validation.baseline_name} {self.validation.baseline.rates['aer']:.4f}   "
                f"{time.monotonic() - self._started:,.0f} s"
                + (f"   {module.skipped_steps} steps skipped as not finite" if module.skipped_steps else "")
            )
        aer = trainer.strategy.broadcast(aer)
        if trainer.global_step == 0:
            module.first_aer = aer
        if aer < module.best_aer or aer == 0:  # of two with no errors, the later has learned more
            module.best_aer = aer
            self._save(trainer, "best.ckpt")
            if trainer.is_global_zero and (pilots := getattr(module.current_data, "pilots", None)) is not None:
                write_pilots(pilots, self.folder)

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
        flag = torch.tensor(self.stop.number, device=self.module.device)
        self.stopped_by = int(trainer.strategy.reduce(flag, reduce_op="max"))
        if due or self.stopped_by:
            self._save(trainer, "last.ckpt")
        trainer.should_stop = bool(self.stopped_by)


@contextmanager
def _repeatable(device: torch.device, module: ScheduledModule) -> Iterator[None]:
    """On a GPU, and in compiled code on several threads, atomic adds would sum a gradient in any order."""
    has_atomics = device.type == "cuda" or (module.compile_options is not None and torch.get_num_threads() > 1)
    if not has_atomics or torch.are_deterministic_algorithms_enabled():
        yield
        return
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    fills, deterministic.fill_uninitialized_memory = deterministic.fill_uninitialized_memory, False  # type: ignore[attr-defined]
    torch.use_deterministic_algorithms(True, warn_only=True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False)
        deterministic.fill_uninitialized_memory = fills  # type: ignore[attr-defined]


def fit(
    module: ScheduledModule,
    folder: Path,
    device: torch.device,
    ranks: Ranks,
    stop: StopRequest,
    say: Callable[[str], None] = print,
) -> int:
    """Train, from the folder's last.ckpt if it has one. Returns the signal that stopped the run, or 0."""
    last = folder / "last.ckpt"
    resumes = ranks.gather(last.exists())
    if any(resumes):
        if not all(resumes):
            raise InputError(f"Rank {resumes.index(False)} does not see {last}. All nodes must share that folder.")
        read_weights(last)  # for its clear errors
        say(f"Going on from {last}.")
    supervisor = Supervisor(module, folder, stop, say)
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    with warnings.catch_warnings(), torch.random.fork_rng([]), _repeatable(device, module):
        warnings.filterwarnings("ignore", _HARMLESS)
        trainer = lightning.Trainer(
            **placement(device, ranks),
            max_steps=module.settings.max_steps,
            callbacks=[supervisor],
            limit_val_batches=0,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            default_root_dir=folder,
        )
        try:
            trainer.fit(module, ckpt_path=last if any(resumes) else None, weights_only=True)
        finally:
            if supervisor.validation:
                supervisor.validation.close()
    stopped_by = supervisor.stopped_by
    if not stopped_by and module.best_aer > (1 - _LEAST_GAIN) * module.first_aer:
        say(
            f"Warning: training did not improve the detector. Its validation AER began at {module.first_aer:.4f}, and "
            f"was {module.best_aer:.4f} at best. Try more steps, more scenes in a step, or a lower learning rate."
        )
    if not stopped_by and module.settings.calibration_scenes:
        say(f"Calibrating on {module.settings.calibration_scenes:,} scenes.")
        stop.listen()
        module.calibrate(trainer.strategy.root_device, lambda: stop.number)
        stopped_by = stop.number
    if trainer.is_global_zero and not stopped_by and fits_safetensors(weights := module.weights()):
        write_weights(weights, folder / "last.safetensors")
    ranks.gather(None)  # no rank ends before the files are written, since a launcher may then kill the others
    return stopped_by
