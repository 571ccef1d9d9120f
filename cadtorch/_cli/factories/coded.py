"""The coded receiver's keys: those that it takes, and those that it refuses."""

import json

from cadtorch._cli.config.schema import Settings, defaults_of, flattened, named_defaults
from cadtorch._cli.factories.detectors import fronthaul_of
from cadtorch._core.errors import InputError
from cadtorch._engine.network.fronthaul import Fronthaul
from cadtorch._tools.evaluation.coded import CodedTrial
from cadtorch._tools.evaluation.trials import Trial
from cadtorch.unsourced import CodedReceiver, CodedScheme

CODED_KEYS = ("modes", "list_sizes", "max_rounds")
"""Under `receiver.`, beside the tree code's."""
_NEIGHBOUR_KEYS = ("neighbors", "neighbor_radius_m")
_FILE_VARIABLES = ("y", "noise_power", "noise_power_dbm", "antennas", "ap_positions", "adjacency", "wrap_m", "ap_names")
_APPLY = {
    *("scenario", "experiment", "quick", "quick_form", "sweep", "frontier", "figure", "plot", "export", "out", "hydra"),
    *(
        "seed",
        "device",
        "compile",
        "precision",
        "scenes",
        "errors",
        "max_scenes",
        "batch_size",
        "fronthaul",
        *_NEIGHBOUR_KEYS,
    ),
    *("data", "noise_power", "noise_power_dbm", "axes.y", "axes.ap_positions"),
    *(f"variables.{name}" for name in (*_FILE_VARIABLES, "messages", "code_seed")),
    *(f"receiver.{key}" for key in CODED_KEYS),
}
"""The keys and groups of keys that bear on a run of the coded scheme. Any other is refused."""
_USUAL_DETECTOR = "cad"


def _usual() -> Settings:
    return defaults_of("evaluate") | {"detector": named_defaults("detector", _USUAL_DETECTOR)}


def _applies(key: str) -> bool:
    return key in _APPLY or key.partition(".")[0] in _APPLY


def stated_keys(config: Settings, typed: frozenset[str]) -> frozenset[str]:
    """The keys that were typed, or that an experiment changed. One that is set to false does not count."""
    usual, values = flattened(_usual()), flattened(config)
    changed = {key for key, value in values.items() if value != usual.get(key)}
    stated = typed | {"detector" if key.startswith("detector.") else key for key in changed}
    return frozenset(key for key in stated if values.get(key) is not False)


def tree_receiver(config: Settings) -> Settings:
    """The keys under `receiver.` that are not the coded receiver's. Those must be at their defaults."""
    usual = _usual()["receiver"]
    if stray := [key for key in CODED_KEYS if config["receiver"][key] != usual[key]]:
        raise InputError(f"receiver.{stray[0]} applies to the coded scheme, such as scenario=unsourced_coded.")
    return {key: value for key, value in config["receiver"].items() if key not in CODED_KEYS}


def for_scheme(config: Settings, typed: frozenset[str], scheme: str) -> tuple[Settings, frozenset[str]]:
    """The config of a run of both schemes, with the keys that only the other one uses at their defaults."""
    usual, coded = _usual(), scheme == "coded"
    own = {key: value for key, value in config["receiver"].items() if (key in CODED_KEYS) == coded}
    if coded:
        config = {key: value if _applies(key) else usual[key] for key, value in config.items()}
        typed = frozenset(filter(_applies, typed))
    return config | {"receiver": usual["receiver"] | own}, typed


def refuse_detector_keys(keys: frozenset[str]) -> None:
    """Refuse stated keys that the coded scheme would ignore."""
    if stray := [key for key in keys if not _applies(key)]:
        raise InputError(
            f"{min(stray)} does not apply to the coded scheme, which has a receiver of its own. Its keys are "
            f"{', '.join(f'receiver.{key}' for key in CODED_KEYS)}."
        )


def coded_trials(config: Settings, typed: frozenset[str], code: CodedScheme) -> list[Trial]:
    """One for each of `receiver.modes`. Beside `cooperative`, the other modes share only the fronthaul's dead APs."""
    refuse_detector_keys(stated_keys(config, typed))
    settings = {key: config["receiver"][key] for key in CODED_KEYS}
    named = settings.pop("modes")
    modes = ["cooperative"] if named is None else named
    if not 0 < len(modes) == len(set(modes)):
        raise InputError("receiver.modes must name each of its modes once, such as [cooperative,alone,central].")
    if "cooperative" not in modes and (stray := typed.intersection(_NEIGHBOUR_KEYS)):
        raise InputError(f"{min(stray)} applies to cooperation, which is not among receiver.modes.")
    fronthaul = fronthaul_of(config)
    trials: list[Trial] = []
    for mode in modes:
        links: Settings = {"fronthaul": fronthaul}
        if mode == "cooperative":
            links |= {key: config[key] for key in _NEIGHBOUR_KEYS}
        elif "cooperative" in modes:
            links["fronthaul"] = Fronthaul(dead_aps=fronthaul.dead_aps, seed=fronthaul.seed)
        receiver = CodedReceiver(code, mode=mode, **links, **settings)
        signature = json.dumps([repr(receiver), *(config[key] for key in ("scenario", "seed", "precision", "device"))])
        trials.append(CodedTrial(label="coded" if named is None else mode, receiver=receiver, signature=signature))
    return trials
