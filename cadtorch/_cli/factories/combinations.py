"""The keys of a run, against the table of what does not combine."""

from cadtorch._cli.config.schema import Settings
from cadtorch._engine.runtime import combinations as table

_KEYS = {
    table.SHARED: "share_aps",
    table.FILE: "data",
    table.EXPORT: "export",
    table.BREGMAN: "bregman",
    table.LEARN_GAINS: "learn_gains",
}


def check_keys(config: Settings) -> None:
    """Detectors and scenarios check themselves."""
    used = {feature: config[key] for feature, key in _KEYS.items()}
    table.check_combination(used | {table.SWEEP: config["sweep"]["key"]})
