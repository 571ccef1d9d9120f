"""From a config to the scenes that train.py learns from."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace

from cadtorch._cli.config.schema import Settings
from cadtorch._cli.factories.scenarios import make_scenario
from cadtorch._cli.factories.signal_file import allowances_of, open_file, refuse_file_keys
from cadtorch._cli.run.launch import Job
from cadtorch._core.errors import InputError
from cadtorch._core.limits import memory_limit
from cadtorch._core.scene import Scene
from cadtorch.io import SignalFile
from cadtorch.scenarios import Scenario
from cadtorch.scenarios.mixture import Mixture
from cadtorch.training.data import Data, RecordedData, TrainingData
from cadtorch.training.settings import TrainerSettings

_MOST_HELD_OUT = 0.2
"""The share of a file that validates at most, unless the user gives a count."""
_MOST_IN_MEMORY = 0.25
"""A file that needs more than this share of the memory is read scene by scene."""


def training_seed(config: Settings) -> int:
    """For the first weights and the training scenes."""
    return int(config["seed"] if config["trainer"]["seed"] is None else config["trainer"]["seed"])


def _reader(file: SignalFile) -> Callable[[int, int], Scene]:
    if file.scenes * file.bytes_per_scene() > _MOST_IN_MEMORY * memory_limit():
        return file.read
    whole = file.read()
    return lambda start, count: whole[start : start + count]


def _held_out(file: SignalFile, wanted: int, insists: bool) -> int:
    """How many scenes validate. `insists` says that the user stated the count."""
    count = wanted if insists else max(1, min(wanted, int(_MOST_HELD_OUT * file.scenes)))
    if count >= file.scenes:
        cure = "Lower trainer.validation_scenes." if file.scenes > 1 else "Training needs at least 2."
        raise InputError(f"{file.path.name} holds {file.scenes} scene(s), and {count} must validate. {cure}")
    return count


def _recorded(
    job: Job, file: SignalFile, settings: TrainerSettings, say: Callable[[str], None]
) -> tuple[Data, TrainerSettings]:
    name, read = file.path.name, _reader(file)
    if read(0, 1).active is None:
        raise InputError(
            f"Training needs labels, but {name} has no variable active. Name yours: variables.active=NAME."
        )
    held_out = _held_out(file, settings.validation_scenes, "trainer.validation_scenes" in job.stated)
    kept = file.scenes - held_out
    active = read(kept, held_out).active
    if active is None or active.all() or not active.any():
        raise InputError(
            f"The last {held_out} scene(s) of {name} validate, so they need both active and silent devices. "
            "Raise trainer.validation_scenes, or reorder the scenes."
        )
    for note in file.notes:
        say(note)
    say(f"{name}: the first {kept} scenes train, and the last {held_out} validate.")
    data = RecordedData(read, kept, training_seed(job.config), allowances_of(job.config))
    return data, replace(settings, validation_scenes=held_out)


def training_data(
    job: Job, settings: TrainerSettings, stack: ExitStack, say: Callable[[str], None]
) -> tuple[Data, TrainerSettings]:
    """The scenes, and the settings with as many validation scenes as there are. A file stays open with `stack`."""
    config = job.config
    if config["data"] is not None:
        if stray := sorted(key for key in job.typed if key.partition(".")[0] == "scenario"):
            raise InputError(f"{stray[0]} describes simulated scenes, but data=FILE brings its own.")
        return _recorded(job, stack.enter_context(open_file(config)), settings, say)
    refuse_file_keys(config)
    scenario = make_scenario(config["scenario"], say)
    if not isinstance(scenario, Scenario | Mixture):
        raise InputError("Train on sourced scenes. For an inner decoder, use scenario=paper with a sub-slot's sizes.")
    return TrainingData(scenario, training_seed(config), allowances_of(config), fixed_seed=config["seed"]), settings
