"""What each config key means, for --help and for the manual's reference."""

import itertools
import re
import textwrap
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

import yaml
from omegaconf import DictConfig, OmegaConf

from cadtorch._cli.config.comments import Key, keys_of
from cadtorch._cli.config.detector_keys import config_meanings, detector_class
from cadtorch._cli.config.schema import CONF, options_of

CHOICES = ("detector", "scenario", "experiment")
_COMMAND_FILES = ("evaluate", "train", "shared/run", "shared/signal", "shared/data")
_SCENARIO_FILES = ("scenario/urban", "shared/network", "shared/effects")
_BY_NAME = ("variables", "axes")
"""Groups whose keys are described as one."""
_SETTING_WIDTH, _HELP_WIDTH = 34, 100


def _shown(name: str) -> str:
    return f"{name}.NAME" if name in _BY_NAME else name


@cache
def described() -> dict[str, Key]:
    """Every key but those under `detector.`, which their classes describe."""
    keys = [key for name in _COMMAND_FILES for key in keys_of(CONF / f"{name}.yaml")]
    for name in dict.fromkeys([*_SCENARIO_FILES, *(f"scenario/{option}" for option in options_of("scenario"))]):
        for key in keys_of(CONF / f"{name}.yaml"):
            keys.append(key._replace(name=f"scenario.{key.name}", section="The scenario", page="scenarios.md"))
    return {_shown(key.name): key for key in keys if key.meaning}


def keys_in(config: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The keys as they are typed and described, with their values."""
    for name, value in config.items():
        key = prefix + name
        if key in _BY_NAME:
            yield _shown(key), None
        elif isinstance(value, dict) and "name" not in value and key in described():
            yield key, value
        elif isinstance(value, dict) and key != "hydra":
            yield from keys_in(value, f"{key}.")
        elif key != "hydra":
            yield key.removesuffix(".name"), value


def typed(value: Any) -> str:
    """A value as the command line takes it."""
    text = yaml.safe_dump([value], default_flow_style=True, width=float("inf"), allow_unicode=True, sort_keys=False)
    return re.sub(r"([,:]) ", r"\1", text.strip()[1:-1])


def _help_entry(setting: str, meaning: str) -> list[str]:
    indent = " " * _SETTING_WIDTH
    first, *rest = textwrap.wrap(meaning.replace("`", ""), _HELP_WIDTH - _SETTING_WIDTH) or [""]
    head = [f"  {setting} ".ljust(_SETTING_WIDTH) + first]
    if len(setting) + 3 > _SETTING_WIDTH:
        head = [*textwrap.wrap(setting, _HELP_WIDTH, initial_indent="  ", subsequent_indent="    "), indent + first]
    return head + [indent + line for line in rest]


def help_lines(*, _root_: DictConfig) -> str:
    """An OmegaConf resolver: every key of the composed config by section, with its value and its meaning."""
    config: Any = OmegaConf.to_container(_root_)
    values = {"experiment": None} | dict(keys_in(config))
    keys = described() | {
        f"detector.{name}": Key(name, Any, f"{meaning}.", "The detector", "detectors.md")
        for name, meaning in config_meanings(detector_class(values["detector"])).items()
    }
    keys |= {name: Key(name, Any, "", "The detector", "detectors.md") for name in values if name not in keys}
    lines = []
    for section, names in itertools.groupby(filter(values.__contains__, keys), lambda name: keys[name].section):
        lines += ["", f"== {section} =="]
        for name in names:
            options = f" Built in: {', '.join(options_of(name))}." if name in CHOICES else ""
            lines += _help_entry(f"{name}={typed(values[name])}", keys[name].meaning + options)
    return "\n".join(lines).replace("$", "$$")  # Hydra fills in a template
