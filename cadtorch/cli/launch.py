"""Runs a command under Hydra, and turns every mistake into a few plain lines."""

import ctypes
import io
import os
import re
import shlex
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from cadtorch.cli.schema import CONF, Settings, defaults_of, flattened, options_of
from cadtorch.core.errors import InputError, suggest

_GROUPS = ("detector", "scenario")
_PATH_KEYS = re.compile(r"data|out|export|plot|detector\.checkpoint|scenario\.(gains|gains_db|aps|adjacency|pilots)")


@dataclass(frozen=True)
class Job:
    config: Settings
    typed: frozenset[str]
    """The keys that the command line names."""
    command: str
    multirun_folder: Path | None = None
    number: int = 0

    def how_to_go_on(self, folder: Path) -> str:
        """The sentence for a run in `folder` that was stopped. In a multirun, `out` is the folder of all jobs."""
        out = folder if self.multirun_folder is None else folder.parent
        return f"To go on, run the same command with out={shlex.quote(str(out))}"


def keep_freed_memory() -> None:
    """glibc gives large freed blocks back to the system, and each iteration then pays to fault them in."""
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "mallopt"):
        libc.mallopt(-3, 2**25)  # M_MMAP_THRESHOLD
        libc.mallopt(-1, 2**29)  # M_TRIM_THRESHOLD


def _store_experiment(file: str) -> str:
    """A user's own YAML file, offered to Hydra as one more experiment."""
    from cadtorch.io.containers import existing
    from cadtorch.io.text import read_text

    text = read_text(existing(file), "utf-8", []).replace("\xa0", " ")
    text = re.sub(r"(?m)^\t+|[ \t]+$", lambda tabs: tabs[0].replace("\t", "  "), text)
    try:
        content: Any = OmegaConf.to_container(OmegaConf.create(text))
    except (yaml.YAMLError, OmegaConfBaseException, AssertionError) as error:
        raise InputError(
            f"{file} is not valid YAML: {' '.join(str(error).replace('<unicode string>', file).split())}"
        ) from error
    if not isinstance(content, dict) or not content:
        raise InputError(f"{file} must hold keys and values, such as `detectors: [cad, ml_local]`.")
    defaults = content.pop("defaults", [])
    for group in _GROUPS:
        if isinstance(content.get(group), str):
            defaults.append({f"override /{group}": content.pop(group)})
        elif isinstance(content.get(group), dict) and content[group].get("name") in options_of(group):
            defaults.append({f"override /{group}": content[group].pop("name")})
    own = [] if "_self_" in defaults else ["_self_"]
    ConfigStore.instance().store("file", content | {"defaults": own + defaults}, group="experiment", package="_global_")
    return "file"


def _prepared(argument: str, multirun: bool) -> str:
    """Quote paths, whose spaces and brackets Hydra's grammar would trip over."""
    key, _, value = argument.partition("=")
    if key.lstrip("+") == "experiment" and (re.search(r"\.ya?ml$", value, re.IGNORECASE) or os.sep in value):
        return f"experiment={_store_experiment(value)}"
    literal = value in ("", "null") or value[0] in "'\"[" or (multirun and "," in value)
    if not _PATH_KEYS.fullmatch(key) or literal or (key == "scenario.aps" and re.fullmatch(r"[-\d.]+", value)):
        return argument
    return "{}='{}'".format(key, value.replace("'", r"\'").replace("${", r"\${"))


def _explain(error: Exception, name: str, arguments: list[str]) -> str:
    """Hydra's own advice, to write +key, would let a typo pass."""
    message = str(error).strip()
    if isinstance(error, MissingConfigException) and "/" in (error.missing_cfg_file or ""):
        group, _, option = (error.missing_cfg_file or "").rpartition("/")
        return f"There is no {group} '{option}'. {suggest(option, error.options or [])}"
    if isinstance(error, OverrideParseException):
        return f"Cannot read '{error.override}'. Write key=value, with lists as [a,b] and other signs inside 'quotes'."
    if found := re.search(r"Could not override '([^']+)'", message):
        key, chosen = found[1], dict(argument.partition("=")[::2] for argument in arguments)
        group = key.partition(".")[0]
        known = flattened(defaults_of(name)).keys() - {"hydra"} | {*_GROUPS, "experiment"}
        owner = ""
        if group in _GROUPS:
            option = (
                chosen.get(group)
                or {"detector": "cad" if name == "evaluate" else "unrolled_net", "scenario": "urban"}[group]
            )
            if option in options_of(group):
                known, owner = (
                    set(flattened(defaults_of(f"{group}/{option}"), f"{group}.")) - {f"{group}.name"},
                    f" for {option}",
                )
        near = [each for each in known if each.startswith(f"{group}.")] or [each for each in known if "." not in each]
        moved = next(
            (
                f"Did you mean '{each}'?"
                for each in _everywhere(name)
                if each != key and each.split(".")[-1] == key.split(".")[-1]
            ),
            None,
        )
        return f"There is no key {key}{owner}. {moved or suggest(key, near)}"
    return " ".join(message.splitlines()[:3])


def _everywhere(name: str) -> list[str]:
    groups = [
        flattened(defaults_of(f"{group}/{option}"), f"{group}.")
        for group, option in (("scenario", "urban"), ("detector", "cad"))
    ]
    return [
        key
        for keys in (flattened(defaults_of(name)), *groups)
        for key in keys
        if not key.startswith(("hydra", "variables", "axes"))
    ]


def _run_job(run: Callable[[Job], None], command: str, config: DictConfig) -> None:
    state = HydraConfig.get()
    typed = frozenset(override.partition("=")[0].lstrip("+~") for override in state.overrides.task)
    settings: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    keep_freed_memory()
    if state.mode == RunMode.MULTIRUN:
        run(Job(settings, typed, command, Path(state.runtime.output_dir), state.job.num))
        return
    try:
        run(Job(settings, typed, command))
    except (InputError, OSError) as error:
        sys.exit(f"Error: {error}")


def launch(name: str, run: Callable[[Job], None]) -> None:
    arguments = sys.argv[1:]
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for terminals that lack a user's letters, or ours
    command = shlex.join([f"cadtorch-{name}", *arguments])
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then leaves its errors to us

    if (CONF.parent / "pyproject.toml").exists():  # a launcher's workers must find a clone that is not installed
        os.environ["PYTHONPATH"] = os.pathsep.join(
            dict.fromkeys([*filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep)), str(CONF.parent)])
        )

    def main(config: DictConfig) -> None:
        _run_job(run, command, config)

    try:
        sys.argv[1:] = [_prepared(argument, bool({"-m", "--multirun"} & set(arguments))) for argument in arguments]
        hydra.main(str(CONF), name, version_base="1.3")(main)()
    except InputError as error:
        sys.exit(f"Error: {error}")
    except (HydraException, OmegaConfBaseException) as error:
        sys.exit(f"Error: {_explain(error, name, arguments)}")
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(130)
    finally:
        sys.argv[1:] = arguments
