"""The manual agrees with the stored results, the config keys and the public names."""

import importlib
import inspect
import pydoc
import re
import runpy
import shlex
import sys

import pytest

from cadtorch._cli import commands
from docs.generate import claims, pages, plots, site, stored

from helpers import ROOT, rows_in

PARTS = ("nn", "functional", "operators", "scenarios", "training", "unsourced", "io")
MODULES = ("cadtorch", *(f"cadtorch.{part}" for part in PARTS))


def test_the_tables_and_plots_are_those_of_their_sources():
    assert [page.name for page, _ in pages.stale_pages()] == [], "Run: make figures"
    assert [plot.name for plot in plots.stale_plots()] == [], "Run: make figures"


def test_every_plot_is_drawn_from_stored_results_and_is_shown():
    text = "".join(page.read_text() for page in [ROOT / "README.md", *stored.DOCS.glob("*.md")])
    files = {path.name for path in (stored.DOCS / "figures").iterdir()}
    assert files == {path.name for path in plots.drawings()} == set(re.findall(r"figures/([\w.]+\.png)", text))


def test_a_changed_number_or_result_is_noticed(tmp_path, monkeypatch):
    (tmp_path / "docs").mkdir()
    (tmp_path / "README.md").write_text((ROOT / "README.md").read_text().replace("| 0.0", "| 0.9", 1))
    monkeypatch.setattr(pages, "DOCS", tmp_path / "docs")
    assert [page.name for page, _ in pages.stale_pages()] == ["README.md"]
    monkeypatch.setattr(plots, "files_of", lambda name: [tmp_path / "README.md"])
    assert set(plots.stale_plots()) == set(plots.drawings())


def test_a_claim_holds_only_outside_its_interval():
    found = [claims.verdict(interval) for interval in ([-0.2, -0.1], [-0.2, 0.01], [0.01, 0.2])]
    assert found == ["Holds", "**Not resolved**", "**Contradicted**"]


def test_every_public_name_has_a_docstring_and_stands_in_the_reference():
    listed = site.public_names((stored.DOCS / "api.md").read_text())
    shown = {pydoc.locate(name): members for name, members in listed}
    public = {getattr(module, name) for module in map(importlib.import_module, MODULES) for name in module.__all__}
    assert shown.keys() == {each for each in public if not inspect.ismodule(each)}
    parts = {each.__name__: each for each in shown}
    for owner, members in shown.items():
        found = {name: getattr(owner, name, None) for name in members}
        parts |= {
            f"{owner.__name__}.{name}": each
            for name, each in found.items()
            if inspect.isroutine(each) or isinstance(each, property)
        }
    # A dataclass with no docstring is given its signature as one.
    assert [name for name, each in parts.items() if not each.__doc__ or each.__doc__.startswith(f"{name}(")] == []


def run_page(path):
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / path).read_text(), re.DOTALL):
        exec(code, names)
    return names


@pytest.mark.slow
def test_the_code_of_the_tutorials_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert all(weight.grad.isfinite().all() for weight in run_page("README.md")["layer"].parameters())
    trained = run_page("docs/layers.md")
    assert trained["after"] < 0.9 * trained["before"]
    assert run_page("docs/payload.md")["result"].detected.any()
    own = run_page("docs/channels.md")
    for result in (own["result"], own["learned"]):
        assert (result.detected != own["scene"].active).float().mean() < 0.02
    assert not run_page("docs/prach.md")["found"].detected.any()
    monkeypatch.setattr(sys, "argv", ["search_recording.py"])
    runpy.run_path(str(ROOT / "examples" / "search_recording.py"))
    assert sorted(run_page("docs/recordings.md")["found"].index) == [4, 16]


@pytest.mark.slow
@pytest.mark.plots
def test_the_commands_that_lead_to_a_paper_run(cli, monkeypatch):
    blocks = re.findall(r"```(\w+)\n(.*?)```", (stored.DOCS / "paper.md").read_text(), re.DOTALL)
    monkeypatch.syspath_prepend(cli.folder)
    for kind, text in blocks:
        if kind == "sh":
            shortened = text.replace("max_steps=200", "max_steps=2").replace("scenes=64", "scenes=4")
            _, script, *keys = shlex.split(shortened)
            quick = {"train.py": "trainer.validation_scenes=2", "evaluate.py": "calibration_scenes=4"}[script]
            cli._call(getattr(commands, script.removesuffix(".py")), [*keys, quick])
        else:
            (cli.folder / {"python": "ours.py", "yaml": "study.yaml"}[kind]).write_text(text)
    del sys.modules["ours"]
    snr, capacity = (cli.folder / "outputs" / name for name in ("snr", "capacity"))
    assert [(row["trainings"], row["parameters"]) for row in rows_in(snr) if row["label"] == "Proposed"] == [(3, 6)] * 3
    assert r"\textbf{Proposed}" in (snr / "results.tex").read_text()
    assert all(20 < row["frontier_value"] < 60 for row in rows_in(capacity))
    assert (snr / "aer_vs_snr_db.pdf").exists()
    assert (capacity / "frontier.pdf").exists()
