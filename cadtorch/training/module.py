"""A detector as a Lightning module."""

from typing import Any

import lightning
import torch
from torch import Tensor

from cadtorch._core.errors import InputError, check_number
from cadtorch._core.scene import Scene
from cadtorch._engine.runtime.coverage import Ranges, conditions, widened
from cadtorch._engine.runtime.wrappers import bare
from cadtorch._tools.evaluation.metrics import error_rates
from cadtorch.detectors import Detector
from cadtorch.detectors.saving import weights_of
from cadtorch.detectors.weights import KEY, Weights
from cadtorch.training.losses import check_learns, is_frozen, loss_of, trainable_loss


class DetectorModule(lightning.LightningModule):
    """Trains a detector with your own `Trainer`, on batches that are each a `Scene`.

    It minimises the detector's own `loss(scene)` if it has one, and otherwise `detection_loss`. It logs `train/loss`,
    `validation/loss` and `validation/aer`, the last at each batch's best threshold. `load_detector` and
    `detector.checkpoint=` read its checkpoints. Override `configure_optimizers` for another optimiser than Adam.

    Args:
        detector: any `Detector` with parameters.
        learning_rate: Adam's.
    """

    def __init__(self, detector: Detector, learning_rate: float = 0.01) -> None:
        super().__init__()
        detector = bare(detector)
        if not isinstance(detector, Detector):
            raise InputError(f"DetectorModule takes an instance of cadtorch.Detector, not {detector!r:.60}.")
        check_number("learning_rate", learning_rate, 0, above=True)
        if is_frozen(detector):
            detector.start_training()
        self.detector, self.learning_rate = detector, learning_rate

    def forward(self, *arguments: Any, **keywords: Any) -> Any:
        return self.detector(*arguments, **keywords)

    def configure_optimizers(self) -> Any:
        check_learns(self.detector)
        return torch.optim.Adam(self.parameters(), self.learning_rate, betas=(0.9, 0.99))

    def on_fit_start(self) -> None:
        if not self.detector.training:  # as `load_detector` leaves it; Lightning would train it so
            self.detector.train()

    def on_after_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        """Under `precision="64-true"`, the scenes follow the weights."""
        return batch.to(precision=self.dtype) if isinstance(batch, Scene) and self.dtype == torch.float64 else batch

    def _widen(self, scene: Scene, ranges: Ranges) -> None:
        """The detector's trained ranges become these, with the scene's."""
        detector, observation = self.detector, scene.observation
        detector.trained_on = widened(
            ranges, conditions(detector, observation, detector.graph(observation), scene.active)
        )

    def _loss_of_step(self, scene: Scene) -> Tensor:
        """The trained ranges start anew in a run, since fine-tuning forgets."""
        loss = trainable_loss(self.detector, scene)
        self._widen(scene, self.detector.trained_on if self.global_step else {})
        return loss

    def training_step(self, scene: Scene, index: int = 0) -> Any:
        loss = self._loss_of_step(scene)
        self.log("train/loss", loss, batch_size=len(scene), prog_bar=True)
        return loss

    def validation_step(self, scene: Scene, index: int = 0, loader: int = 0) -> Tensor:
        loss, aer = loss_of(self.detector, scene), error_rates(self(scene.observation), scene.active)["aer_best"]
        self.log_dict({"validation/loss": loss, "validation/aer": aer}, batch_size=len(scene), sync_dist=True)
        return loss

    def weights(self) -> Weights:
        """What a checkpoint says of the detector."""
        return weights_of(self.detector)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[KEY] = self.weights().description()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.detector.trained_on = checkpoint.get(KEY, {}).get("trained_on", {})
