"""A LightningModule of your own around a stack of layers. The argument sets the steps."""

import sys

import lightning
import torch
from torch import nn
from torch.utils.data import DataLoader

import cadtorch


class Stack(lightning.LightningModule):
    def __init__(self, depth: int = 5):
        super().__init__()
        self.layers = nn.ModuleList(cadtorch.nn.CADLayer() for _ in range(depth))

    def training_step(self, scene, index):
        seen = scene.observation
        state = self.layers[0].init(seen.y, seen.pilots, seen.noise_power)
        for layer in self.layers:
            state = layer(state, 1 - torch.eye(seen.aps, device=self.device))
        loss = nn.functional.binary_cross_entropy_with_logits(state.snr.sum(1).log(), scene.active.to(state.snr))
        self.log("loss", loss, batch_size=seen.scenes)
        return loss

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.03)


if __name__ == "__main__":
    steps = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    scenario = cadtorch.scenarios.urban(aps=7, devices=200, active=40, pilot_length=14, radius_m=1000.0)
    trainer = lightning.Trainer(max_epochs=1, accelerator="cpu", logger=False, enable_checkpointing=False)
    trainer.fit(Stack(), DataLoader(cadtorch.training.SceneDataset(scenario, 4 * steps), batch_size=4))
    print("Last loss:", float(trainer.callback_metrics["loss"]))
