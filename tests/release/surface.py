"""What a program may rely on, as plain values. Run in a release's tree, it prints that release's record."""

import dataclasses
import importlib
import inspect
import json

import torch
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

import cadtorch
from cadtorch._cli.config.schema import CONF, flattened, options_of
from cadtorch.detectors import DETECTORS

PARTS = ("scenarios", "training", "unsourced", "io", "nn", "functional", "operators")
MODULES = ("cadtorch", *(f"cadtorch.{part}" for part in PARTS))
PRESETS = ("urban", "paper", "flat", "near_far", "wraparound", "single_cell")
PILOTS = ("gaussian", "qpsk", "unit_modulus", "dft", "hadamard", "zadoff_chu", "gold")
EFFECTS = {
    "max_delay": 2,
    "max_cfo": 0.5,
    "rician_k_db": 5.0,
    "angular_spread_deg": 10.0,
    "tone_db": 20.0,
    "static": True,
}
NEED_MORE = ("unrolled", "lista", "alista", "lamp", "transformer", "gnn", "joint", "cad_joint")  # weights, or data
SOLVERS = [name for name in DETECTORS if not name.startswith(NEED_MORE)]


def parameters(function):
    """Name, kind and default of each."""
    try:
        found = inspect.signature(function).parameters.values()
    except ValueError:
        return []
    return [[each.name, each.kind.name, "" if each.default is each.empty else repr(each.default)] for each in found]


def members(kind):
    parents = [each for each in (torch.nn.Module, tuple, ValueError) if issubclass(kind, each)]
    inherited = {name for parent in parents for name in dir(parent)}
    fields = [each.name for each in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    annotated = [name for parent in kind.__mro__ for name in getattr(parent, "__annotations__", {})]
    inherited |= set(torch.nn.Module.__annotations__)
    return sorted(name for name in {*dir(kind), *fields, *annotated} - inherited if not name.startswith("_"))


def names():
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            if callable(value := getattr(module, name)):
                found[f"{module.__name__}.{name}"] = {
                    "parameters": parameters(value),
                    "members": members(value) if isinstance(value, type) else [],
                }
    return found


def keys():
    found = {}
    with initialize_config_dir(str(CONF), version_base="1.3"):
        for command in ("evaluate", "train"):
            found[command] = flattened(OmegaConf.to_container(compose(command)))
    for group in ("detector", "scenario"):
        for option in options_of(group):
            found[f"{group}={option}"] = cadtorch._cli.config.schema.defaults_of(f"{group}/{option}")
    return found | {"experiments": dict.fromkeys(options_of("experiment"))}


def glimpse(tensor):
    """Twelve values from all over it."""
    values = (torch.view_as_real(tensor) if tensor.is_complex() else tensor).flatten().double()
    return [float(f"{each:.6g}") for each in values[torch.linspace(0, len(values) - 1, 12).long()].tolist()]


def scenes():
    cases = {name: getattr(cadtorch.scenarios, name)() for name in PRESETS}
    cases |= {kind: cadtorch.scenarios.urban(aps=2, pilots=kind) for kind in PILOTS}
    cases["measured"] = cadtorch.scenarios.measured(torch.arange(60.0).view(20, 3).numpy() % 17, devices=30)
    cases |= {f"with {key}": cadtorch.scenarios.urban(aps=2, **{key: value}) for key, value in EFFECTS.items()}
    found = {}
    for name, scenario in cases.items():
        scene = scenario.sample(2, 7, start=3)
        parts = (scene.observation.y, scene.observation.gains, scene.active.nonzero()[:, 1])
        found[name] = [value for part in parts for value in glimpse(part)]
    frames = cadtorch.unsourced.UnsourcedScenario(aps=2, antennas=2, active=3).sample(1, 7)
    return found | {"unsourced": glimpse(frames.observation.y) + list(frames.messages[0][0])}


def scores(name):
    scene = cadtorch.scenarios.urban(aps=4, devices=24, active=6, pilot_length=8, radius_m=700.0).sample(1, 7)
    scene = dataclasses.replace(scene, observation=scene.observation.to(precision=torch.float64))
    detector = DETECTORS[name](
        **({"iterations": 4} if name != "genie" and hasattr(DETECTORS[name], "iterations") else {})
    )
    return glimpse(detector(scene.observation, *[scene.active] * (name == "genie")).scores)


if __name__ == "__main__":
    record = {"names": names(), "keys": keys(), "scenes": scenes(), "scores": {name: scores(name) for name in SOLVERS}}
    parts = (
        f'"{part}": {{\n'
        + ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in items.items())
        + "\n}"
        for part, items in record.items()
    )
    print("{\n" + ",\n".join(parts) + "\n}")
