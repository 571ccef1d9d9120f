"""The key `share_aps`: what cannot go with it."""

from cadtorch.cli.config.schema import Settings
from cadtorch.core.errors import InputError

_NEED_EVERY_AP = ("data", "export", "bregman", "learn_gains")


def check_sharing(config: Settings) -> None:
    """Raise if another key asks for work on the whole network. Detectors and scenarios check themselves."""
    if not config["share_aps"]:
        return
    if given := [key for key in _NEED_EVERY_AP if config[key]]:
        cure = " In Python, each rank can pass its own signals to cadtorch.share_aps." * (given[0] == "data")
        raise InputError(f"{given[0]} needs every AP in one process, so it cannot go with share_aps.{cure}")
