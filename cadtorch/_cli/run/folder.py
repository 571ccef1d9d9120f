"""The output folder: whose it is, and what made it."""

import glob
import hashlib
import json
import platform
import re
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import filelock
from omegaconf import OmegaConf

from cadtorch import __version__
from cadtorch._cli.config.detector_keys import detector_class
from cadtorch._cli.config.own import source_of
from cadtorch._cli.config.schema import Settings, defaults_of, flattened, named_defaults
from cadtorch._cli.run.launch import UNTIL_THE_JOB_ENDS, Job
from cadtorch._core.errors import InputError
from cadtorch._core.files import write_text
from cadtorch._tools.evaluation.ranks import Ranks
from cadtorch.io.containers.archive import split_name

FORMAT = 2
"""Format 1 states an automatic `detector.sparsity` as the detector's usual number."""
_FREE_KEYS = (
    "out",
    "device",
    "compile",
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
_CODE_KEYS = ("scenario.name", "scenario.fading", "scenario.path_loss", "scenario.device_positions")
_WORK = (
    "results.json",
    "progress/*.npz",
    "*.ckpt",
    "detections.*",
    "messages.*",
    "arrivals.csv",
    "conformance.csv",
    "cooperation.csv",
    "training/*/time.json",
)
_RECORDS = ("config.yaml", "run.json")
_FIGURES = ("map", "roc", "reliability", "bregman", "frontier", "aer", "aer_vs_*", "p_error", "p_error_vs_*")
_LOCK = ".cadtorch.lock"
_LONGEST_VALUE = 32


def _name_of_job(job: Job) -> str:
    """Its number and its own settings, such as `2_width-16_seed-0`, in letters that need no quotes."""
    settings = (setting.partition("=") for setting in job.varied)
    words = [f"{key.rpartition('.')[2]}-{value[-_LONGEST_VALUE:]}" for key, _, value in settings]
    return re.sub(r"[^-.a-zA-Z0-9]+", "_", "_".join([str(job.number), *words])).rstrip("_.")


def _link_by_name(folder: Path, job: Job) -> None:
    """Programs find a job's folder under `out` by its number, and people find it in `out/named` by its settings."""
    link = folder.with_name("named") / _name_of_job(job)
    with suppress(OSError):  # it is there already, or the file system has no links
        link.parent.mkdir(exist_ok=True)
        link.symlink_to(Path("..", folder.name), target_is_directory=True)


def choose_folder(job: Job, name: str) -> Path:
    """It is not made yet."""
    if job.config["out"] is None and job.multirun_folder is not None:
        return job.multirun_folder / _name_of_job(job)
    if job.config["out"] is not None:
        folder = Path(job.config["out"]).expanduser() / ("" if job.multirun_folder is None else str(job.number))
        if blocked := next((each for each in (folder, *folder.parents) if each.is_file()), None):
            raise InputError(f"out must be a folder, but {blocked} is a file.")
        return folder
    stem = Path("outputs") / f"{time.strftime('%Y-%m-%d_%H-%M-%S')}_{name}"
    return next(path for count in range(10**6) if not (path := Path(f"{stem}{f'_{count}' * (count > 0)}")).exists())


def _is_among(key: str, keys: Sequence[str]) -> bool:
    return key in keys or key.partition(".")[0] in keys


def _defaults(config: Settings) -> dict[str, Any]:
    groups = {group: named_defaults(group, config[group].get("name")) for group in ("detector", "scenario")}
    return flattened(defaults_of("train" if "trainer" in config else "evaluate") | groups)


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def _identity(config: Settings) -> dict[str, Any]:
    """What the results depend on: the settings, and the content of each file that they name."""
    entries = {
        f"detectors.{index}": entry
        for index, entry in enumerate(config.get("detectors") or [])
        if isinstance(entry, dict)
    }
    identity = {key: value for key, value in flattened(config).items() if not _is_among(key, _FREE_KEYS)}
    for key, value in (identity | flattened(entries)).items():
        names = value if isinstance(value, list) else [value]
        paths = [split_name(each)[0] for each in names if isinstance(each, str) and key.split(".")[-1] in _INPUT_KEYS]
        paths += [source] if key in _CODE_KEYS and (source := source_of(value)) else []
        if digests := [_digest(path) for path in paths if path.is_file()]:
            identity[f"the content of {key}"] = " ".join(digests)
    return json.loads(json.dumps(identity))


def _outputs(config: Settings) -> Iterator[str]:
    """Patterns for all that a run may write, beside its records and its `_WORK`."""
    if "trainer" in config:
        yield from ("pilots.npy", "last.safetensors")
        return
    if config["recording"] is not None:
        yield from ("arrivals.png", "arrivals.pdf")
        return
    yield from ("results.csv", "results.tex")
    if config["learn_gains"]:
        yield "gains.npz"
    names = list(_FIGURES)
    if chosen := config["figure"]["y"]:
        names += [glob.escape(chosen), f"{glob.escape(chosen)}_vs_*"]
    yield from (f"{name}.{suffix}" for name in names for suffix in ("png", "pdf"))


def _found(folder: Path, patterns: Iterable[str]) -> list[Path]:
    return [path for pattern in patterns for path in folder.glob(pattern)]


def refuse_to_replace(files: Sequence[Path]) -> None:
    """Raise if there are any of these files, which the command would write over, and did not write."""
    if files:
        raise InputError(
            f"{files[0]} is not from this run, which would write over it. Nothing was changed; choose another out."
        )


def _lock(folder: Path) -> None:
    """Hold the folder until the job ends. The system lets go of the lock if the process is killed."""
    lock = filelock.FileLock(folder.resolve() / _LOCK, is_singleton=True)
    try:
        UNTIL_THE_JOB_ENDS.enter_context(lock.acquire(blocking=False))
    except filelock.Timeout:
        raise InputError(
            f"Another command is running in {folder}. Nothing was changed; wait for it, or choose another out."
        ) from None
    except NotImplementedError:  # some clusters' file systems have no locks
        pass


class Claim:
    """Raises at once if the folder holds a user's files, or the work of another config but for the `free` keys.

    `write` then takes the folder, and keeps other commands out of it.
    """

    def __init__(self, folder: Path, config: Settings, job: Job, free: Sequence[str] = ()) -> None:
        self.folder, self.config, self.job, self.identity = folder, config, job, _identity(config)
        self.free = free
        self.began_with = __version__
        """The release that started the run."""
        self._check()

    def _check(self) -> None:
        folder = self.folder
        self.resumes = bool(_found(folder, _WORK))
        try:
            record = json.loads((folder / "run.json").read_text(encoding="utf-8"))
            before, began_with = dict(record["identity"]), record.get("began_with", record["versions"]["cadtorch"])
        except (OSError, ValueError, KeyError, TypeError):
            if self.resumes:
                raise InputError(
                    f"{folder} holds results of an unknown run. Nothing was changed; choose another out."
                ) from None
            refuse_to_replace(_found(folder, (*_RECORDS, *_outputs(self.config))))
            return
        changes = self._changes(before if record.get("format") != 1 else self._from_format_1(before))
        if changes and self.resumes:
            raise InputError(
                f"{folder} holds a run with a different config: {changes}. Nothing was changed; choose another out."
            )
        if changes:
            refuse_to_replace(_found(folder, _outputs(self.config)))
        if self.resumes:
            self.began_with = began_with

    def _from_format_1(self, before: dict[str, Any]) -> dict[str, Any]:
        if self.identity.get("detector.sparsity", 0) is not None:
            return before
        usual = getattr(detector_class(self.config["detector"]["name"]), "usual_sparsity", None)
        return before | {"detector.sparsity": None} if before.get("detector.sparsity") == usual else before

    def _changes(self, before: dict[str, Any]) -> str:
        """The first few differences from the identity of an earlier run."""
        before = _defaults(self.config) | before  # a key that an earlier release lacked stood at its default
        keys = before.keys() & self.identity.keys() - set(self.free)
        for group in ("detector", "scenario"):
            if "." in str(self.config[group].get("name")):  # a user's own has only the keys that were given
                keys |= {key for key in before.keys() | self.identity.keys() if key.startswith(f"{group}.")}
        different = [key for key in sorted(keys) if before.get(key) != self.identity.get(key)]
        different.sort(key=lambda key: not key.endswith(".name"))
        return "; ".join(f"{key} was {before.get(key)}, and is now {self.identity.get(key)}" for key in different[:3])

    def write(self) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        _lock(self.folder)
        self._check()  # another command may have come and gone since
        versions = {"cadtorch": __version__, "python": platform.python_version()}
        versions |= {name: version(name) for name in ("torch", "numpy", "scipy", "lightning", "hydra-core")}
        record = {"format": FORMAT, "command": self.job.command, "versions": versions, "identity": self.identity}
        record["began_with"] = self.began_with
        write_text(self.folder / "run.json", json.dumps(record, indent=1))  # first, as it says whose the others are
        write_text(self.folder / "config.yaml", OmegaConf.to_yaml(self.config))
        if self.job.varied and self.job.config["out"] is not None:
            _link_by_name(self.folder, self.job)


def take_folder(job: Job, config: Settings, name: str, ranks: Ranks, free: Sequence[str] = ()) -> Claim:
    """The first rank's choice of a folder. All ranks look at it before that one writes to it."""
    claim = Claim(ranks.gather(choose_folder(job, name))[0], config, job, free)
    ranks.gather(None)
    if ranks.rank == 0:
        claim.write()
    return claim
