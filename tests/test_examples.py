"""Every example runs, at a small size, and prints what it found."""

import json
import re
import runpy
import sys

import pytest

from helpers import ROOT


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
def test_the_example_runs(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script), "2"])
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert any(map(str.isdigit, printed))
    assert not re.search(r"\b(nan|inf)\b", printed, re.IGNORECASE)


def test_the_notebook_runs():
    names = {}
    for cell in json.loads((ROOT / "examples" / "tour.ipynb").read_text())["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    assert 0 < names["rates"]["aer"] < 0.1
    assert all(each.isfinite().all() for each in names["gradients"].values())
