"""The output folder: whose it is, and what made it."""

import hashlib
import json
import platform
import time
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from cadtorch import __version__
from cadtorch.cli.config.schema import Settings, defaults_of, flattened, named_defaults
from cadtorch.cli.run.launch import Job
from cadtorch.core.errors import InputError
from cadtorch.core.files import write_text
from cadtorch.io.containers.archive import split_name

FORMAT = 1
_FREE_KEYS = (
    "out",
    "device",
    "export",
    "figure",
    "check_fit",
    "share_aps",
    "trainer.max_steps",
    "trainer.calibration_scenes",
)
"""A run may go on with other values of these."""
_INPUT_KEYS = (
    *("data", "waveforms", "prior", "checkpoint", "learn_gains"),
    *("gains", "gains_db", "received_dbm", "aps", "adjacency", "pilots", "fading", "channels"),
)
_WORK = (
    "results.json",
    "progress/*.npz",
    "*.ckpt",
    "detections.*",
    "messages.*",
    "arrivals.csv",
    "training/*/time.json",
)


def choose_folder(job: Job, name: str) -> Path:
    """It is not made yet."""
    out = job.config["out"]
    if out is not None:
        folder = Path(out).expanduser() / ("" if job.multirun_folder is None else str(job.number))
        if blocked := next((each for each in (folder, *folder.parents) if each.is_file()), None):
            raise InputError(f"out must be a folder, but {blocked} is a file.")
        return folder
    if job.multirun_folder is not None:
        return job.multirun_folder
    stem = Path("outputs") / f"{time.strftime('%Y-%m-%d_%H-%M-%S')}_{name}"
    return next(path for count in range(10**6) if not (path := Path(f"{stem}{f'_{count}' * (count > 0)}")).exists())


def _is_among(key: str, keys: Sequence[str]) -> bool:
    return key in keys or key.partition(".")[0] in keys


def _defaults(config: Settings) -> dict[str, Any]:
    groups = {group: named_defaults(group, config[group].get("name")) for group in ("detector", "scenario")}
    return flattened(defaults_of("train" if "trainer" in config else "evaluate") | groups)


def _identity(config: Settings) -> dict[str, Any]:
    """What the results depend on: the settings, and the content of each file that they name."""
    entries = {
        f"detectors.{index}": entry
        for index, entry in enumerate(config.get("detectors") or [])
        if isinstance(entry, dict)
    }
    identity = {key: value for key, value in flattened(config).items() if not _is_among(key, _FREE_KEYS)}
    for key, value in (identity | flattened(entries)).items():
        if key.split(".")[-1] in _INPUT_KEYS and isinstance(value, str) and (path := split_name(value)[0]).is_file():
            with path.open("rb") as file:
                identity[f"the content of {key}"] = hashlib.file_digest(file, "sha256").hexdigest()[:16]
    return json.loads(json.dumps(identity))


class Claim:
    """Raises at once if the folder holds the work of another config, but for the `free` keys. `write` then takes it."""

    def __init__(self, folder: Path, config: Settings, command: str, free: Sequence[str] = ()) -> None:
        self.folder, self.config, self.command, self.identity = folder, config, command, _identity(config)
        self.resumes = any(any(folder.glob(pattern)) for pattern in _WORK)
        self.began_with = __version__
        """The release that started the run."""
        if not self.resumes:
            return
        try:
            record = json.loads((folder / "run.json").read_text(encoding="utf-8"))
            before, self.began_with = dict(record["identity"]), record.get("began_with", record["versions"]["cadtorch"])
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(
                f"{folder} holds results of an unknown run. Nothing was changed; choose another out."
            ) from None
        before = _defaults(config) | before  # a key that an earlier release lacked stood at its default
        keys = before.keys() & self.identity.keys() - set(free)
        if "." in str(config["detector"].get("name")):  # a user's class has only the keys that were given
            keys |= {key for key in before.keys() | self.identity.keys() if key.startswith("detector.")}
        different = [key for key in sorted(keys) if before.get(key) != self.identity.get(key)]
        if different:
            different.sort(key=lambda key: not key.endswith(".name"))
            changes = "; ".join(
                f"{key} was {before.get(key)}, and is now {self.identity.get(key)}" for key in different[:3]
            )
            raise InputError(
                f"{folder} holds a run with a different config: {changes}. Nothing was changed; choose another out."
            )

    def write(self) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        versions = {"cadtorch": __version__, "python": platform.python_version()}
        versions |= {name: version(name) for name in ("torch", "numpy", "scipy", "lightning", "hydra-core")}
        record = {"format": FORMAT, "command": self.command, "versions": versions, "identity": self.identity}
        record["began_with"] = self.began_with
        write_text(self.folder / "config.yaml", OmegaConf.to_yaml(self.config))
        write_text(self.folder / "run.json", json.dumps(record, indent=1))
