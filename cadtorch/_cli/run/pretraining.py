"""evaluate.py train_minutes=...: each learned detector that has no weights yet is first trained for that long."""

import copy
import json
import re
import time
from dataclasses import replace
from pathlib import Path

from cadtorch._cli.config.detector_keys import detector_class
from cadtorch._cli.config.schema import TRAIN, Settings, defaults_of
from cadtorch._cli.factories.plan import detector_settings
from cadtorch._cli.run import training
from cadtorch._cli.run.launch import Job
from cadtorch._core.errors import InputError, check_number
from cadtorch._core.files import write_text
from cadtorch.detectors.registry import entry_of

_VALIDATIONS = 4


def _train(job: Job, config: Settings, settings: Settings, folder: Path) -> float:
    """Returns the seconds that it took. The steps are as many as a few timed ones show to fit."""
    record = folder / "time.json"
    if record.exists():
        return float(json.loads(record.read_text(encoding="utf-8"))["seconds"])
    trainer = defaults_of("train")["trainer"] | settings.pop("trainer", {})
    own = {key: config[key] for key in TRAIN if key in config} | {
        "detector": settings,
        "trainer": trainer,
        "out": str(folder),
    }
    job = replace(job, config=own, typed=frozenset(), file_keys=frozenset(), multirun_folder=None)
    trainer["max_steps"] = max(1, round(60 * config["train_minutes"] / training.seconds_per_step(job)))
    trainer["validate_every"] = -(-trainer["max_steps"] // _VALIDATIONS)
    for stale in folder.glob("*.ckpt"):  # of a run that was broken off, with another count of steps
        stale.unlink()
    start = time.monotonic()
    training.run(job)
    write_text(record, json.dumps({"seconds": (seconds := time.monotonic() - start)}))
    return seconds


def with_trained_detectors(job: Job, config: Settings, folder: Path) -> tuple[Settings, dict[str, float]]:
    """The config with the new checkpoints, and each trained detector's seconds by label."""
    check_number("train_minutes", config["train_minutes"], 0, above=True)
    if config["sweep"]["key"]:
        raise InputError("train_minutes trains each detector for one scenario, so it cannot go with a sweep.")
    entries, seconds = [], {}
    for label, settings in copy.deepcopy(detector_settings(config, job.typed)).items():
        is_new = not (settings.get("checkpoint") or settings.get("pretrained"))
        if entry_of(detector_class(settings["name"])).learned and is_new:
            own = folder / "training" / re.sub(r"\W+", "_", label)
            seconds[label] = _train(job, config, settings, own)
            settings["checkpoint"] = str(own / "best.ckpt")
        settings.pop("trainer", None)
        entries.append(settings | {"label": label})
    return config | {"detectors": entries, "train_minutes": None}, seconds
