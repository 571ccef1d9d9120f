"""The YAML files, the Python defaults and the reference page say the same."""

import dataclasses
import math
import subprocess
import sys

import pytest
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

from cadtorch._cli import commands
from cadtorch._cli.config.detector_keys import config_defaults, config_meanings
from cadtorch._cli.config.keys import described, keys_in
from cadtorch._cli.config.schema import CONF, defaults_of, options_of
from cadtorch._cli.factories.plan import make_points, settled
from cadtorch._cli.factories.scenarios import SOURCED, UNSOURCED
from cadtorch._engine.network.fronthaul import Fronthaul
from cadtorch.detectors import DETECTORS
from cadtorch.io.signals.axes import LAYOUTS
from cadtorch.io.signals.file import VARIABLES
from cadtorch.scenarios.mixture import Mixture
from cadtorch.training.settings import TrainerSettings

from helpers import ROOT, SMALL


def composed(name, *overrides):
    with initialize_config_dir(str(CONF), version_base="1.3"):
        return OmegaConf.to_container(compose(name, list(overrides)))


def python_defaults(kind):
    return {
        f.name: f.default_factory() if f.default is dataclasses.MISSING else f.default for f in dataclasses.fields(kind)
    }


@pytest.mark.parametrize("name", DETECTORS)
def test_every_key_of_a_detector_is_described_in_its_docstring(name):
    assert config_defaults(DETECTORS[name]).keys() - config_meanings(DETECTORS[name]).keys() == set()


@pytest.mark.parametrize("name", sorted((SOURCED | UNSOURCED).keys() - {"measured"}))
def test_scenario_files_hold_the_python_defaults(name):
    settings, preset = composed("evaluate", f"scenario={name}")["scenario"], (SOURCED | UNSOURCED)[name]()
    assert settings == defaults_of(f"scenario/{name}")
    assert all(value == getattr(preset, key, None) for key, value in settings.items() if key != "name")


def test_the_other_files_hold_the_python_defaults():
    assert composed("train")["trainer"] == python_defaults(TrainerSettings)
    assert composed("train")["fronthaul"] | {"seed": 0} == python_defaults(Fronthaul)
    assert defaults_of("scenario/mixture") == python_defaults(Mixture) | {"name": "mixture"}
    assert (set(composed("evaluate")["variables"]), set(composed("evaluate")["axes"])) == (set(VARIABLES), set(LAYOUTS))


@pytest.mark.parametrize("name", sorted(set(options_of("experiment")) - {"unsourced_frontier"}))
def test_every_experiment_builds(name, monkeypatch):
    # These two would draw one full-size scene for each point, and hundreds.
    monkeypatch.setattr("cadtorch._tools.evaluation.plan._checked", lambda point: point)
    monkeypatch.setattr("cadtorch._cli.factories.plan.with_learned_gains", lambda point, *_: point)
    config = composed("evaluate", f"experiment={name}", "scenario.gain_law=path_loss")
    for quick in {False, bool(config["quick_form"])}:
        own = settled(config | {"quick": quick}, frozenset())
        if own["train_minutes"]:  # training would take these keys away
            own["detectors"] = [
                each if isinstance(each, str) else {key: each[key] for key in each.keys() - {"trainer"}}
                for each in own["detectors"]
            ]
        points = make_points(own, frozenset(), print)
        key, values = own["sweep"].values()
        assert len(points) == (math.prod(map(len, values)) if isinstance(key, list) else len(values or [None]))
        assert {len(point.trials) for point in points} == {len(own["detectors"] or ["cad"])}


def test_every_key_has_its_line_and_every_line_its_key():
    configs = [composed("evaluate"), composed("train"), {"experiment": None}]
    configs += [{"scenario": defaults_of(f"scenario/{name}")} for name in options_of("scenario")]
    keys = {key for config in configs for key, _ in keys_in(config) if not key.startswith("detector.")}
    assert keys == described().keys()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["detector=cda"], "no detector 'cda'. Did you mean 'cad'"),
        (["detectr=cad"], "no key detectr. Did you mean 'detector'"),
        (["detector.iteratons=3"], "Did you mean 'detector.iterations'"),
        (["antennas=3"], "Did you mean 'scenario.antennas'"),
        (["+scenario.antenas=3"], "Did you mean 'antennas'"),
        (["+sceens=3"], "Did you mean 'scenes'"),
        (["scenes=abc"], "scenes must be a whole number"),
        (["noise_power=guess"], "must be a number or a list [a,b,...] of which each is a number or auto or null"),
        (["detectors=[3]"], "each is text or a set of keys"),
        (["check_fit=3"], "must be true or false"),
        (["receiver.list_sizes=8"], "must be a list"),
        (["scenes=0"], "at least 1"),
        (["detector.momentum=nan"], "finite"),
        (["scenario.active=600"], "more than scenario.devices"),
        (["device=cuda:99"], "CUDA GPUs"),
        (["device=mps"], "MPS"),
        (["precision=16"], "float32"),
        (["threshold=best"], "a number, auto or per_scene"),
        (["threshold=1", "top_k=3"], "not both"),
        (["scenario=measured"], "needs a gain table"),
        (["scenario=mixture"], "for training"),
        (["data=nowhere.npz"], "no file at nowhere.npz"),
        (["noise_power=2"], "no data=FILE"),
        (["sweep.key=scenario.snr", "sweep.values=[1]"], "scenario.snr_db"),
        (["sweep.key=scenario.active", "sweep.values=[10,9999]"], "more than scenario.devices"),
        (["detectors=[cad,ml_lokal]"], "ml_local"),
        (["detectors=[ml_local]", "detector.momentum=0.1"], "None of the detectors"),
        (["detector=unrolled_net", "detector.checkpoint=no.ckpt"], "no checkpoint file"),
        (["detector=ml_cell", "scenario=unsourced"], "belongs to no device"),
        (["experiment=missing.yaml"], "no file at"),
        (["scenes=[1"], "Cannot read"),
    ],
)
def test_mistakes_get_a_short_message(cli, arguments, message):
    said = cli.error(*arguments)
    assert message in said
    assert "+" not in said


def test_an_experiment_in_a_legacy_code_page_is_refused(cli):
    (cli.folder / "study.yaml").write_text("detectors: [{name: cad, label: Опыт}]", "cp1251")
    assert "not valid utf-8" in cli.error("experiment=study.yaml")


def test_training_mistakes(cli):
    assert "nothing to learn" in cli.error("detector=cad", command=commands.train)
    assert "must be a number" in cli.error("trainer.learning_rate=abc", command=commands.train)
    assert "activation_checkpointing" in cli.error(*SMALL, "trainer.scenes_per_step=10000000", command=commands.train)


@pytest.mark.slow
def test_help_typos_and_the_library_stay_light():
    script = """
import sys, cadtorch
assert not {"lightning", "hydra", "matplotlib"} & set(sys.modules)
from cadtorch._cli.commands import evaluate, train
for command, argument in [(evaluate, "--help"), (evaluate, "sceens=1"), (train, "--help"), (train, "trainer.stepz=1")]:
    sys.argv = ["command", argument]
    try:
        command()
    except SystemExit as stop:
        print(stop.code)
assert "lightning" not in sys.modules
"""
    output = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True, check=True).stdout
    for expected in ("pilot_length", "aer_vs_snr", "max_steps", "no key sceens", "no key trainer.stepz"):
        assert expected in output
