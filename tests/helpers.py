import json
import shutil
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

import cadtorch
from cadtorch._cli import commands
from cadtorch.detectors import DETECTORS

ROOT = Path(__file__).parent.parent
SMALL = [
    "scenario.aps=4",
    "scenario.devices=60",
    "scenario.active=8",
    "scenario.pilot_length=8",
    "scenario.radius_m=700",
]
TRAINED_BY_THE_USER = ("unrolled_paper", "lista", "alista", "lamp", "transformer", "gnn")
WITH_DATA = ("joint", "cad_joint")
RUNNABLE = [name for name in DETECTORS if name not in TRAINED_BY_THE_USER + WITH_DATA]

needs_compiler = pytest.mark.skipif(shutil.which("cc") is None, reason="no C compiler")


def small(**changes):
    sizes = {"aps": 5, "devices": 60, "active": 8, "pilot_length": 10, "antennas": 6, "radius_m": 800.0}
    return cadtorch.scenarios.urban(**sizes | changes)


def make(name, **settings):
    few = {"cad_paper": {"iterations": 15}, "nnls": {"iterations": 40}}.get(name, {})
    if not hasattr(DETECTORS[name], "iterations"):
        settings.pop("iterations", None)
    return DETECTORS[name](**few | settings)


def run(detector, scene, observation=None, **options):
    truth = {"active": scene.active} if detector.knows == "truth" else {}
    with torch.no_grad():
        return detector(observation or scene.observation, **truth, **options)


def best_aer(detector, scene):
    return cadtorch.error_rates(run(detector, scene), scene.active)["aer_best"]


def remade(observation, **changes):
    """A new, checked observation with some inputs replaced."""
    names = ("y", "pilots", "noise_power", "ap_positions", "gains", "serving_ap", "wrap_m")
    return cadtorch.Observation(**{name: getattr(observation, name) for name in names} | changes)


def plain_statistics(gamma, pilots, y):
    """a and q for one AP, by the textbook, in float64."""
    pilots, y = np.asarray(pilots, complex), np.asarray(y, complex)
    covariance = (pilots * np.asarray(gamma, float)) @ pilots.conj().T + np.eye(len(pilots))
    filtered = np.linalg.solve(covariance, pilots)
    return (pilots.conj() * filtered).sum(0).real, (abs(y.conj().T @ filtered) ** 2).mean(0)


class Commands:
    def __init__(self, folder, monkeypatch, capsys):
        self.folder, self._monkeypatch, self._capsys, self._runs = folder, monkeypatch, capsys, 0
        self.printed = ""

    def _call(self, command, arguments):
        self._monkeypatch.setattr(sys, "argv", [command.__name__, *map(str, arguments)])
        try:
            command()
        finally:
            self.printed = self._capsys.readouterr().out

    def evaluate(self, *arguments, out=None):
        """The rows of results.json; `self.out` is their folder. The slow check of fit runs only when asked for."""
        if not any(str(each).startswith("check_fit") for each in arguments):
            arguments = (*arguments, "check_fit=false")
        self._runs += 1
        self.out = self.folder / (out or f"run{self._runs}")
        self._call(commands.evaluate, [*arguments, f"out={self.out}"])
        return rows_in(self.out) if (self.out / "results.json").exists() else None

    def train(self, *arguments, out="training"):
        self._call(commands.train, [*arguments, f"out={self.folder / out}"])
        return self.folder / out

    def error(self, *arguments, command=commands.evaluate):
        """The message of a command that must fail, and must leave nothing behind."""
        before = set(self.folder.rglob("*"))
        try:
            self._call(command, arguments)
        except SystemExit as stop:
            message = stop.code
        else:
            raise AssertionError("The command succeeded.")
        assert isinstance(message, str)
        assert len(message.splitlines()) <= 3
        assert set(self.folder.rglob("*")) == before
        return message


def rows_in(folder):
    return json.loads((folder / "results.json").read_text())["results"]


def counts(rows):
    return [{key: row[key] for key in ("scenes", "misses", "false_alarms", "threshold", "aer_best")} for row in rows]


def start(script, *arguments, folder, launcher=()):
    command = [sys.executable, *launcher, str(ROOT / script), *map(str, arguments)]
    heed_ctrl_c = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # background jobs inherit "ignore"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen(command, cwd=folder, preexec_fn=heed_ctrl_c, **pipes)


def finish(process, code=0):
    try:
        output = process.communicate(timeout=240)[0]
    finally:
        process.kill()
    assert process.returncode == code, output
    assert "Traceback" not in output, output
    return output


def wait_for(path, process):
    deadline = time.monotonic() + 180
    while not path.exists():
        assert process.poll() is None, process.communicate()[0]
        assert time.monotonic() < deadline
        time.sleep(0.02)
