"""Runs a command under Hydra, and turns every mistake into a few plain lines."""

import atexit
import ctypes
import functools
import gc
import io
import os
import shlex
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from cadtorch._cli.config.keys import help_lines
from cadtorch._cli.config.mistakes import explain, in_users_code
from cadtorch._cli.config.overrides import prepared
from cadtorch._cli.config.schema import CONF, Settings
from cadtorch._core.errors import InputError
from cadtorch._tools.evaluation.ranks import launched

INTERRUPTED = 130
"""The exit code after Ctrl-C."""
_GPUS = "CUDA_VISIBLE_DEVICES"
UNTIL_THE_JOB_ENDS = ExitStack()
"""What the running job holds, such as the lock on its folder."""


@dataclass(frozen=True)
class Job:
    config: Settings
    typed: frozenset[str]
    """The keys that the command line names."""
    command: str
    multirun_folder: Path | None = None
    number: int = 0
    varied: tuple[str, ...] = ()
    """In a multirun, the settings that tell this job from the others, each as `key=value`."""
    file_keys: frozenset[str] = frozenset()
    """The keys that the user's experiment file names."""

    @property
    def stated(self) -> frozenset[str]:
        """The keys that the user has set, either way."""
        return self.typed | self.file_keys

    def how_to_go_on(self, folder: Path) -> str:
        """The sentence for a run in `folder` that was stopped. In a multirun, `out` is the folder of all jobs."""
        out = folder if self.multirun_folder is None else folder.parent
        return f"To go on, run the same command with out={shlex.quote(str(out))}"


def keep_freed_memory() -> None:
    """glibc gives large freed blocks back to the system, and each iteration then pays to fault them in."""
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "mallopt"):
        libc.mallopt(-3, 2**25)  # M_MMAP_THRESHOLD
        libc.mallopt(-1, 2**29)  # M_TRIM_THRESHOLD


@functools.cache
def _spare_the_collector() -> None:
    """Searching all of PyTorch for garbage, now and then and at the exit, takes a second of a short run."""
    gc.freeze()
    atexit.register(gc.freeze)


@contextmanager
def _as_input_errors(config: Settings) -> Iterator[None]:
    """Trouble with a file needs no traceback, unless the user's own code met it."""
    try:
        yield
    except OSError as error:
        if in_users_code(error, config):
            raise
        raise InputError(str(error)) from error


@contextmanager
def plain_errors(config: Settings) -> Iterator[None]:
    """End the process with a mistake's message alone."""
    try:
        with _as_input_errors(config):
            yield
    except InputError as error:
        sys.exit(f"Error: {error}")


@contextmanager
def _with_gpus(gpus: str | None) -> Iterator[None]:
    """Unless it is asked for some, submitit_local hides all GPUs. `gpus` is what the command itself could see."""
    is_local = os.environ.get("SUBMITIT_EXECUTOR") == "local"
    if is_local and os.environ.get("SUBMITIT_LOCAL_NTASKS", "1") != "1":
        raise InputError("submitit_local's tasks would each run the whole job. Leave out tasks_per_node.")
    if hidden := is_local and os.environ.get(_GPUS) == "":
        del os.environ[_GPUS]
        os.environ.update({} if gpus is None else {_GPUS: gpus})
    try:
        yield
    finally:
        if hidden:
            os.environ[_GPUS] = ""


def _releasing() -> ExitStack:
    """A launcher pickles the job's function with the globals that it names, and a stack in use cannot be pickled."""
    return UNTIL_THE_JOB_ENDS


def _job(config: DictConfig, command: str, file_keys: frozenset[str], varied_keys: list[str]) -> Job:
    state = HydraConfig.get()
    typed = frozenset(override.partition("=")[0].lstrip("+~") for override in state.overrides.task)
    settings: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    if state.mode == RunMode.MULTIRUN:
        own = (override.lstrip("+") for override in state.overrides.task)
        varied = tuple(each for each in own if each.partition("=")[0] in varied_keys)
        if launched().rank == 0:
            print(f"Run {state.job.num}: {' '.join(varied)}", flush=True)
        return Job(settings, typed, command, Path(state.runtime.output_dir), state.job.num, varied, file_keys)
    return Job(settings, typed, command, file_keys=file_keys)


def _compose_and_run(name: str, run: Callable[[Job], None], arguments: list[str]) -> None:
    command, gpus = shlex.join([f"cadtorch-{name}", *arguments]), os.environ.get(_GPUS)
    sys.argv[1:], file_keys = prepared(arguments)
    keys = [each for each in sys.argv[1:] if "=" in each and not each.startswith("-") and "--multirun" in sys.argv]
    varied_keys = [
        each.key_or_group for each in OverridesParser.create().parse_overrides(keys) if each.is_sweep_override()
    ]

    def main(config: DictConfig) -> None:  # a launcher may call this in another process
        job = _job(config, command, file_keys, varied_keys)
        keep_freed_memory()
        # A job of a multirun hands its error to the launcher, and Hydra then says which job it was.
        errors = plain_errors if job.multirun_folder is None else _as_input_errors
        with errors(job.config), _with_gpus(gpus), _releasing():
            run(job)

    OmegaConf.register_new_resolver("described_keys", help_lines, replace=True)
    hydra.main(str(CONF), name, version_base="1.3")(main)()


def launch(name: str, run: Callable[[Job], None]) -> None:
    """Compose conf/`name`.yaml with the command line, and run each of its jobs."""
    arguments = sys.argv[1:]
    _spare_the_collector()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for terminals that lack a user's letters, or ours
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then leaves its errors to us

    if (CONF.parent / "pyproject.toml").exists():  # a launcher's workers must find a clone that is not installed
        os.environ["PYTHONPATH"] = os.pathsep.join(
            dict.fromkeys([*filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep)), str(CONF.parent)])
        )
    try:
        _compose_and_run(name, run, arguments)
    except InputError as error:
        sys.exit(f"Error: {error}")
    except (HydraException, OmegaConfBaseException) as error:
        sys.exit(f"Error: {explain(error, name, arguments)}")
    except BrokenPipeError:  # as in: --help | head
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(INTERRUPTED)
    except Exception as error:
        if type(error).__name__ != "UncompletedJobError":  # submitit's, which need not be installed
            raise
        sys.exit(f"Error: A job did not finish. Its log says how to go on. {error}")
    finally:
        sys.argv[1:] = arguments
