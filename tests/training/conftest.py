import importlib
import os
from pathlib import Path

import pytest


@pytest.fixture
def mine(monkeypatch):
    """The module of users' detectors, which commands and the processes that they start can import too."""
    monkeypatch.syspath_prepend(Path(__file__).parent)
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parent), prepend=os.pathsep)
    return importlib.import_module("mine")


@pytest.fixture(autouse=True)
def no_charts(monkeypatch, request):
    """TensorBoard's pictures take most of a short training's time."""
    if not request.node.get_closest_marker("plots"):
        monkeypatch.setattr("torch.utils.tensorboard.SummaryWriter.add_figure", lambda *_, **__: None)
