"""What each config key means, for --help and for the manual's reference."""

import re
from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import yaml
from omegaconf import DictConfig, OmegaConf

from cadtorch.cli.config.detector_keys import config_meanings, detector_class
from cadtorch.cli.config.schema import Settings

_WHOLE = ("scenario.shares", "scenario.chances", "quick_form", "figure.labels")
"""Keys whose value is itself a set of keys."""
_BY_NAME = ("variables", "axes")
_SETTING_WIDTH = 38


@cache
def meanings() -> dict[str, str]:
    """A line of Markdown for each key, but for those under `detector.`, which their classes describe."""
    return yaml.safe_load(Path(__file__).with_name("keys.yaml").read_text(encoding="utf-8"))


def keys_in(config: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The keys as they are typed and described, with their values."""
    for name, value in config.items():
        key = prefix + name
        if key in _BY_NAME:
            yield f"{key}.NAME", None
        elif isinstance(value, dict) and key not in _WHOLE:
            yield from keys_in(value, f"{key}.")
        elif key != "hydra":
            yield key.removesuffix(".name"), value


def typed(value: Any) -> str:
    """A value as the command line takes it."""
    text = yaml.safe_dump([value], default_flow_style=True, width=float("inf"), allow_unicode=True, sort_keys=False)
    return re.sub(r"([,:]) ", r"\1", text.strip()[1:-1])


def _help_line(key: str, value: Any, markdown: str) -> str:
    meaning = re.sub(r"\[([^]]+)]\([^)]+\)", r"\1", markdown).replace("`", "")
    setting = f"{key}={typed(value)}"
    gap = " " * (_SETTING_WIDTH - len(setting)) or "\n" + " " * (_SETTING_WIDTH + 2)
    return f"  {setting}{gap}{meaning}".rstrip()


def help_lines(*, _root_: DictConfig) -> str:
    """An OmegaConf resolver: every key of the composed config, with its value and its meaning."""
    plain: Any = OmegaConf.to_container(_root_)
    config: Settings = {key: value for key, value in plain.items() if key != "hydra"}
    values = dict(keys_in(config))
    of_detector = config_meanings(detector_class(values["detector"]))
    described = meanings() | {f"detector.{key}": line for key, line in of_detector.items()}
    ordered = [key for key in dict.fromkeys([*meanings(), *values]) if key in values]
    lines = (_help_line(key, values[key], described.get(key, "")) for key in ordered)
    return "\n".join(lines).replace("$", "$$")  # Hydra fills in a template
