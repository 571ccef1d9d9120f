"""Fine-tune the shipped network with your own Lightning Trainer and optimiser. The argument sets the steps."""

import sys

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader

import cadtorch
from cadtorch.training import DetectorModule, SceneDataset


class WithDecay(DetectorModule):
    def configure_optimizers(self):
        optimizer = torch.optim.Adam(self.parameters(), self.learning_rate)
        decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.trainer.estimated_stepping_batches)
        return [optimizer], [{"scheduler": decay, "interval": "step"}]


if __name__ == "__main__":
    steps = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    scenario = cadtorch.scenarios.near_far(aps=7, devices=200, active=30, pilot_length=12)
    training = DataLoader(SceneDataset(scenario, 2 * steps), batch_size=2, num_workers=1)
    validation = DataLoader(SceneDataset(scenario, min(steps, 32), stream="validation"), batch_size=32)

    best = ModelCheckpoint(monitor="validation/aer")
    trainer = lightning.Trainer(
        max_epochs=1, val_check_interval=0.5, gradient_clip_val=0.3, callbacks=[best], accelerator="cpu"
    )
    trainer.fit(WithDecay(cadtorch.UnrolledNet(), learning_rate=0.001), training, validation)

    detectors = {"Shipped": cadtorch.UnrolledNet(), "Fine-tuned": cadtorch.load_detector(best.best_model_path)}
    print(cadtorch.compare(detectors, scenario, scenes=steps))
