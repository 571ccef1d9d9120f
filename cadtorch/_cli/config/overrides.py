"""From the command line as users type it to what Hydra's grammar and config store need."""

import os
import re
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from cadtorch._cli.config.detector_keys import offer_detector
from cadtorch._cli.config.schema import defaults_of, flattened, options_of
from cadtorch._core.errors import InputError
from cadtorch.io.containers.archive import existing
from cadtorch.io.tables.text import read_text

GROUPS = ("detector", "scenario")
_PATH_KEYS = re.compile(
    r"data|recording|waveforms|out|export|plot|detector\.checkpoint"
    r"|scenario\.(gains|gains_db|received_dbm|aps|adjacency|pilots|fading|channels)"
)
_MULTIRUN, _SHOWING = {"-m", "--multirun"}, {"-h", "--help"}
_YAML = re.compile(r"\.ya?ml$", re.IGNORECASE)


def _is_own(name: Any) -> bool:
    """Whether this names a user's class or scenario."""
    return isinstance(name, str) and "." in name and not _YAML.search(name)


def _read_experiment(file: str) -> dict[str, Any]:
    """A user's YAML file. Tabs and no-break spaces, which editors and web pages leave, count as spaces."""
    text = read_text(existing(file), "utf-8", []).replace("\xa0", " ")
    text = re.sub(r"(?m)^\t+|[ \t]+$", lambda tabs: tabs[0].replace("\t", "  "), text)
    try:
        content: Any = OmegaConf.to_container(OmegaConf.create(text))
    except (yaml.YAMLError, OmegaConfBaseException, AssertionError) as error:
        cause = " ".join(str(error).replace("<unicode string>", file).split())
        raise InputError(f"{file} is not valid YAML: {cause}") from error
    if not isinstance(content, dict) or not content:
        raise InputError(f"{file} must hold keys and values, such as `detectors: [cad, ml_local]`.")
    return content


def _is_file(experiment: str) -> bool:
    return bool(_YAML.search(experiment) or os.sep in experiment)


def experiment_in(arguments: list[str]) -> dict[str, Any]:
    """The keys of the experiment that the command line names, a preset or the user's own file."""
    name = {key.lstrip("+"): value for key, _, value in (each.partition("=") for each in arguments)}.get("experiment")
    if name and _is_file(name):
        return _read_experiment(name)
    return defaults_of(f"experiment/{name}") if name in options_of("experiment") else {}


def _store_experiment(content: dict[str, Any]) -> dict[str, Any]:
    """Offer a user's own file to Hydra as one more experiment. Returns the options that it chooses, by group."""
    defaults, chosen = content.pop("defaults", []), {}
    for group in GROUPS:
        settings = content.get(group)
        name = settings.get("name") if isinstance(settings, dict) else None
        if isinstance(settings, str):
            chosen[group] = content.pop(group)
        elif name in options_of(group) or _is_own(name):
            chosen[group] = content[group].pop("name")
    defaults = ([] if "_self_" in defaults else ["_self_"]) + defaults
    defaults += [{f"override /{group}": option} for group, option in chosen.items()]
    ConfigStore.instance().store("file", content | {"defaults": defaults}, group="experiment", package="_global_")
    return chosen


def _quoted(path: str) -> str:
    """In Hydra's quotes, a backslash is special only before a quote, the closing one included, and before ${."""
    if os.name == "nt":  # there "my folder\" reaches us as: my folder"
        path = path.removesuffix('"')
    path = re.sub(r"(\\*)(?='|\$\{|\Z)", r"\1\1", path)
    return "'{}'".format(path.replace("'", r"\'").replace("${", r"\${"))


def _path_value(key: str, value: str, multirun: bool) -> str:
    """Quote paths, whose spaces, brackets and backslashes Hydra's grammar would trip over."""
    if value in ("", "null") or value[0] in "'\"" or (key == "scenario.aps" and re.fullmatch(r"[-\d.]+", value)):
        return value
    is_list = value[0] == "["
    if not is_list and not (multirun and "," in value):
        return _quoted(value)
    if re.search("['\"]", value) or re.fullmatch(r"[-\w./,\[\] ]*", value):
        return value
    paths = ",".join(_quoted(path.strip()) for path in (value[1:].removesuffix("]") if is_list else value).split(","))
    return f"[{paths}]" if is_list else paths


def prepared(arguments: list[str]) -> tuple[list[str], frozenset[str]]:
    """The user's arguments as Hydra needs them, and the keys that the user's experiment file sets."""
    multirun, showing = (bool(flags & set(arguments)) for flags in (_MULTIRUN, _SHOWING))
    parts = [argument.partition("=") for argument in arguments if argument not in _MULTIRUN | _SHOWING]
    values = {key.lstrip("+"): value for key, _, value in parts}
    experiment, is_file = experiment_in(arguments), _is_file(values.get("experiment", ""))
    chosen = _store_experiment(experiment) if is_file else {}
    # Hydra does not know the keys of a user's own, or of a list of detectors, so ++ lets any pass. We check later.
    open_groups = {"detector"} if "detectors" in values or "detectors" in experiment else set()
    for group in GROUPS:
        names = [name.strip("'\" ") for name in values.get(group, "").split(",")] + [chosen.get(group)]
        for name in map(str, filter(_is_own, names)):
            open_groups.add(group)
            if group == "detector":  # only --help lists its defaults, which would override a checkpoint's settings
                offer_detector(name, with_defaults=showing)
            else:
                ConfigStore.instance().store(name, {"name": name}, group=group)

    def rewritten(key: str, equals: str, value: str) -> str:
        bare = key.lstrip("+")
        if bare == "experiment" and is_file:
            return "experiment=file"
        value = _path_value(bare, value, multirun) if _PATH_KEYS.fullmatch(bare) else value
        is_open = "." in bare and bare.partition(".")[0] in open_groups
        return f"{'++' + bare if is_open else key}{equals}{value}"

    flags = [flag for flag, is_given in (("--multirun", multirun), ("--help", showing)) if is_given]
    overrides = [rewritten(*each) for each in parts]  # after the flags, since Hydra takes no flag between two keys
    return flags + overrides, frozenset(flattened(experiment) if is_file else ())
