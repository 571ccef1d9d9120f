"""Every example runs, at a small size, and prints what it found."""

import json
import re
import runpy
import sys

import pytest

from helpers import ROOT

EXPECTED = {
    "figure": (r"(?m)^20 +16 +Cooperative +\w+ +([\d.]+)", 0, 0.03),
    "gnn_over_fronthaul": (r"Gossip +\w+ +([\d.]+)", 0.03, 0.2),
    "learn_pilots": (r"Learned pilots: AER ([\d.]+)", 0.08, 0.14),
    "own_channel_model": (r"cad: AER ([\d.]+)", 0, 0.02),
    "own_combiner": (r"Trained +\w+ +([\d.]+)", 0.05, 0.2),
    "own_detector": (r"Mine +\w+ +([\d.]+)", 0.05, 0.5),
    "own_lightning_module": (r"Last loss: ([\d.]+)", 0.1, 0.5),
    "own_prox": (r"Own prox: AER ([\d.]+)", 0.02, 0.08),
    "own_tensors": (r"cad +nothing +([\d.]+)", 0, 0.2),
    "own_trainer": (r"Fine-tuned +\w+ +([\d.]+)", 0.05, 0.3),
    "search_recording": (r"PRN 5: ([\d.]+) µs", 146.4, 146.9),
    "share_aps": (r"AER is ([\d.]+\d)", 0.05, 0.2),
    "unrolled_from_layers": (r"After: ([\d.]+)", 0.1, 0.19),
}
"""A number that each example prints, and its range."""


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
def test_the_example_finds_what_it_should(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script), "2"])
    runpy.run_path(str(script), run_name="__main__")
    printed, (pattern, least, most) = capsys.readouterr().out, EXPECTED[script.stem]
    assert least <= float(re.search(pattern, printed)[1]) <= most
    assert not re.search(r"\b(nan|inf)\b", printed, re.IGNORECASE)


def test_the_notebook_runs():
    names = {}
    for cell in json.loads((ROOT / "examples" / "tour.ipynb").read_text())["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    assert 0 < names["rates"]["aer"] < 0.1
    assert all(each.isfinite().all() for each in names["gradients"].values())
