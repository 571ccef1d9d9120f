"""train.py."""

import itertools
import shlex
import signal
import statistics
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import torch

from cadtorch._cli.config.detector_keys import detector_class
from cadtorch._cli.config.schema import TRAIN, Settings, built, checked
from cadtorch._cli.factories.compiling import Work, compiles_training
from cadtorch._cli.factories.detectors import build_detector, seeded
from cadtorch._cli.factories.machine import device_of
from cadtorch._cli.factories.training_data import training_data, training_seed
from cadtorch._cli.run.folder import take_folder
from cadtorch._cli.run.launch import Job
from cadtorch._cli.run.workers import run_ranks
from cadtorch._core.errors import InputError
from cadtorch._core.limits import require_memory
from cadtorch._tools.evaluation.metrics import evaluating
from cadtorch._tools.evaluation.ranks import Ranks, joined, launched
from cadtorch.detectors import Detector, UnrolledNet
from cadtorch.detectors.registry import DETECTORS, entry_of
from cadtorch.scenarios import Scenario
from cadtorch.training.data import Data, TrainingData
from cadtorch.training.losses import check_learns, is_frozen, trainable_loss
from cadtorch.training.pilots import FILE
from cadtorch.training.settings import TrainerSettings
from cadtorch.training.signals import StopRequest

_TIMED_STEPS = 9


def _detector(job: Job) -> Detector:
    settings = dict(job.config["detector"])
    kind = detector_class(settings.get("name"))
    learns_pilots = job.config["trainer"]["learn_pilots"]
    if not (entry_of(kind).learned or learns_pilots):
        learned = ", ".join(name for name, each in DETECTORS.items() if entry_of(each).learned)
        raise InputError(
            f"{settings['name']} has nothing to learn but pilots, with trainer.learn_pilots=true. "
            f"Train {learned} or your own class."
        )
    seed = training_seed(job.config)
    usual = {"seed": seed} | {key: value for key, value in kind.weight_sources.items() if key != "checkpoint"}
    offered = {key: value for key, value in usual.items() if f"detector.{key}" not in job.stated}
    settings = {key: value for key, value in settings.items() if key not in offered}
    changes = {key: settings.pop(key, None) for key in kind.fine_tuning_keys if settings.get("checkpoint")}
    detector = build_detector(settings, job.config, offered, seed, partly=True)
    detector.start_training(**{key: value for key, value in changes.items() if value is not None})
    if learns_pilots:
        return detector
    if settings.get("learn") == [] and is_frozen(detector):
        raise InputError("detector.learn is empty, so there is nothing to train.")
    check_learns(detector)
    return detector


def _try_a_step(detector: Detector, data: Data, settings: TrainerSettings) -> None:
    """Finds what would end the run before anything is written, and gives lazy parameters their shapes."""
    if settings.learn_pilots and isinstance(data, TrainingData) and data.pilots is not None:
        data = replace(data, pilots=data.pilots.clone().requires_grad_())
    scene = data.batch(0, 0, 1, 1)
    observation = scene.observation
    detector.check(observation)
    slots = detector.graph(observation).senders.shape[1]
    recomputes = getattr(detector, "activation_checkpointing", None)
    layers = 2 + (getattr(detector, "iterations", None) or 0) / (8 if recomputes else 1)
    needed = 4 * layers * settings.scenes_per_step * observation.aps * detector.floats_per_ap(observation, slots)
    cure = ", or set detector.activation_checkpointing=true." if recomputes is False else "."
    require_memory(needed, "One training step", f"Lower trainer.scenes_per_step{cure}")
    with evaluating(detector), torch.enable_grad(), seeded(data.seed, "lazy weights"):
        trainable_loss(detector, scene)


def _prepare(job: Job, stack: ExitStack, say: Callable[[str], None]) -> tuple[Detector, Data, TrainerSettings]:
    detector = _detector(job)
    data, settings = training_data(job, built(TrainerSettings, job.config["trainer"], "trainer."), stack, say)
    if settings.calibration_scenes and type(detector) is not UnrolledNet:
        raise InputError("trainer.calibration_scenes applies only to unrolled_net.")
    if settings.learn_pilots and not isinstance(data, TrainingData):
        raise InputError(
            "trainer.learn_pilots needs simulated scenes, since a file's signals came from its own pilots."
        )
    if isinstance(data, TrainingData) and (settings.learn_pilots or detector.tied_to_pilots):
        why = (
            "trainer.learn_pilots trains one matrix"
            if settings.learn_pilots
            else f"{type(detector).__name__} is tied to its pilots"
        )
        data = data.with_fixed_pilots(why)
        say(f"{why}. It starts from those of seed {job.config['seed']}, and they are saved as {FILE}.")
    _try_a_step(detector, data, settings)
    return detector, data, settings


def seconds_per_step(job: Job) -> float:
    """The median of a few steps on the run's device, with their scenes but without the optimiser."""
    with ExitStack() as stack:
        detector, data, settings = _prepare(job, stack, lambda line: None)
        device = device_of(job.config["device"])
        detector, times = detector.to(device), [time.perf_counter()]
        for step in range(_TIMED_STEPS):
            trainable_loss(detector, data.batch(step, 0, 1, settings.scenes_per_step, device)).backward()
            if device.type == "cuda":
                torch.cuda.synchronize(device)
            times.append(time.perf_counter())
    return statistics.median(after - before for before, after in itertools.pairwise(times))


def _speaker(ranks: Ranks) -> Callable[[str], None]:
    return lambda line: print(line, flush=True) if ranks.rank == 0 else None


def _work_of(detector: Detector, data: Data, settings: TrainerSettings, device: torch.device) -> Work | None:
    if isinstance(data, TrainingData) and not isinstance(data.source, Scenario):
        return None
    observation = data.batch(0, 0, 1, 1, device).observation
    return Work(detector, observation, settings.max_steps * settings.scenes_per_step, settings.max_steps)


def _fit(prepared: tuple[Detector, Data, TrainerSettings], job: Job, ranks: Ranks, stop: StopRequest) -> int:
    # Lightning takes seconds to import, so every mistake is caught before.
    from cadtorch.training.fit import fit
    from cadtorch.training.scheduled import ScheduledModule

    device, folder = device_of(job.config["device"]), Path(job.config["out"])
    compiles = compiles_training(job.config["compile"], _work_of(*prepared, device), _speaker(ranks))
    torch.set_flush_denormal(True)  # tiny gradients are slow
    try:
        return fit(ScheduledModule(*prepared, compiles), folder, device, ranks, stop, _speaker(ranks))
    finally:
        torch.set_flush_denormal(False)


def _work(job: Job, ranks: Ranks) -> int:
    """One of the ranks that `run` starts, once it has checked the job and taken its folder."""
    with ExitStack() as stack:
        prepared = _prepare(job, stack, lambda line: None)
        stack.enter_context(joined(device_of(job.config["device"]), ranks))
        return _fit(prepared, job, ranks, stack.enter_context(StopRequest()))


def _own_ranks(devices: int, ranks: Ranks) -> int:
    """How many ranks the command must start itself; 1 is none."""
    if ranks.size > 1 and devices not in (1, ranks.local_size):
        raise InputError(
            f"trainer.devices is {devices}, but torchrun or srun started {ranks.local_size} of its {ranks.size} ranks "
            "on this node. Start one for each device, and leave trainer.devices out."
        )
    return devices if ranks.size == 1 else 1


def _take_folder(job: Job, ranks: Ranks) -> Path:
    config: Settings = job.config
    if ranks.size > 1:  # the scenes of a step depend on the number of ranks, so a run must go on with as many
        config = config | {"trainer": config["trainer"] | {"devices": ranks.size}}
    return take_folder(job, config, "train", ranks).folder


def _how_to_evaluate(job: Job, folder: Path) -> str:
    file = "last.safetensors" if job.config["trainer"]["calibration_scenes"] else "best.ckpt"
    name = job.config["detector"]["name"]
    arguments = [f"detector={name}"] + [f"detector.checkpoint={folder / file}"] * entry_of(detector_class(name)).learned
    arguments += [f"scenario.pilots={folder / FILE}"] * (folder / FILE).exists()
    if "." in (scenario := job.config["scenario"]["name"]):
        arguments.append(f"scenario={scenario}")
    if (neighbors := job.config["neighbors"]) != Detector.neighbors:
        arguments.append(f"neighbors={neighbors}")
    return f"To evaluate: cadtorch-evaluate {shlex.join(arguments)}"


def run(job: Job) -> None:
    config, ranks = checked(job.config, TRAIN), launched()
    own_ranks = _own_ranks(built(TrainerSettings, config["trainer"], "trainer.").devices, ranks)
    device, say = device_of(config["device"], own_ranks), _speaker(ranks)
    if device.type == "cuda" and own_ranks > torch.cuda.device_count():
        raise InputError(
            f"trainer.devices is {own_ranks}, but PyTorch finds {torch.cuda.device_count()} CUDA GPUs here."
        )
    with ExitStack() as stack:
        prepared = _prepare(job, stack, say)
        count = own_ranks * ranks.size
        if count > 1 and prepared[2].calibration_scenes:
            raise InputError("trainer.calibration_scenes needs one process. Calibrate afterwards, from the checkpoint.")
        stack.enter_context(joined(device, ranks))
        folder = _take_folder(job, ranks)
        on = f" on {count} ranks" if count > 1 else ""
        say(f"Training into {folder}{on}. To watch: tensorboard --logdir {shlex.quote(str(folder.parent))}")
        placed, stop = replace(job, config=config | {"out": str(folder)}), stack.enter_context(StopRequest())
        stopped_by = run_ranks(_work, placed, own_ranks, stop) if own_ranks > 1 else _fit(prepared, placed, ranks, stop)
    if stopped_by:
        saved = ", and saved" if (folder / "last.ckpt").exists() else ""
        say(f"Stopped by {signal.Signals(stopped_by).name}{saved}. {job.how_to_go_on(folder)}")
        stop.pass_on()
        sys.exit(128 + stopped_by)
    say(_how_to_evaluate(job, folder))
