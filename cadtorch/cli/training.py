"""train.py."""

import os
import signal
import sys
from pathlib import Path
from typing import Any

import torch

from cadtorch.cli.detectors import detector_class, make_detector
from cadtorch.cli.folder import Claim, choose_folder
from cadtorch.cli.launch import Job
from cadtorch.cli.machine import device_of
from cadtorch.cli.scenarios import make_scenario
from cadtorch.cli.schema import TRAIN, Settings, built, checked
from cadtorch.core.errors import InputError, check_choice
from cadtorch.core.limits import require_memory
from cadtorch.detectors import Unrolled
from cadtorch.training.data import TrainingData
from cadtorch.training.settings import TrainerSettings
from cadtorch.unsourced import UnsourcedScenario

_SHARED_FOLDER = "CADTORCH_TRAINING_FOLDER"
"""Lightning starts the other ranks by running the command again; this tells them the first rank's folder."""


def _detector(job: Job, config: Settings) -> Any:
    settings = dict(config["detector"])
    if not issubclass(detector_class(settings.get("name")), Unrolled):
        raise InputError(f"{settings['name']} has nothing to learn. Train unrolled_net, unrolled or unrolled_paper.")
    if "detector.pretrained" not in job.typed:
        settings["pretrained"] = False
    settings["seed"] = settings.get("seed", 0) if "detector.seed" in job.typed else config["seed"]
    knows = settings.pop("knows", None) if settings.get("checkpoint") else None
    detector: Any = make_detector(settings, config)
    if knows is not None:  # the levels share one architecture, so one may be fine-tuned into another
        check_choice("detector.knows", knows, ("nothing", "association", "gains"))
        detector.knows = knows
    detector.thaw()
    if not any(weight.requires_grad for weight in detector.parameters()):
        raise InputError("detector.learn is empty, so there is nothing to train.")
    return detector


def _check_step(detector: Unrolled, data: TrainingData, settings: TrainerSettings) -> None:
    scene = data.batch(0, 0, 1, 1)
    observation = scene.observation
    slots = detector.graph(observation).senders.shape[1]
    detector.fronthaul.alive(observation)
    layers = 2 + (detector.iterations or 0) / (8 if detector.activation_checkpointing else 1)
    needed = 4 * layers * settings.scenes_per_step * observation.aps * detector.floats_per_ap(observation, slots)
    require_memory(
        needed, "One training step", "Lower trainer.scenes_per_step, or set detector.activation_checkpointing=true."
    )


def run(job: Job) -> None:
    config = checked(job.config, TRAIN)
    first_rank = os.environ.get("LOCAL_RANK", "0") == "0"

    def say(line: str) -> None:
        if first_rank:
            print(line, flush=True)

    settings, device = built(TrainerSettings, config["trainer"], "trainer."), device_of(config["device"])
    if device.type == "cuda" and settings.devices > torch.cuda.device_count():
        raise InputError(
            f"trainer.devices is {settings.devices}, but PyTorch finds {torch.cuda.device_count()} CUDA GPUs here."
        )
    scenario = make_scenario(config["scenario"], say)
    if isinstance(scenario, UnsourcedScenario):
        raise InputError("Train on sourced scenes. For an inner decoder, use scenario=paper with a sub-slot's sizes.")
    detector, data = _detector(job, config), TrainingData(scenario, config["seed"])
    _check_step(detector, data, settings)
    folder = (
        choose_folder(job, "train") if first_rank or config["out"] else Path(os.environ.get(_SHARED_FOLDER, "outputs"))
    )
    os.environ[_SHARED_FOLDER] = str(folder)
    if first_rank:
        Claim(folder, config, job.command).write()

    from cadtorch.training.fit import fit  # Lightning takes seconds to import, so every mistake is caught before

    torch.set_flush_denormal(True)
    say(f"Training into {folder}. To watch: tensorboard --logdir {folder.parent}")
    if stopped_by := fit(detector, data, settings, folder, device, say):
        say(
            f"Stopped by {signal.Signals(stopped_by).name}, and saved. To go on, run the same command with out={folder}"
        )
        sys.exit(128 + stopped_by)
    say(f"To evaluate: cadtorch-evaluate detector={detector.kind} detector.checkpoint={folder / 'best.ckpt'}")
