import io

import matplotlib
import numpy as np
import pytest

import cadtorch
from cadtorch._tools.report import plots, style
from cadtorch._tools.report.latex import escaped
from cadtorch._tools.report.table import table_lines

from helpers import SMALL, small

NASTY = r"<b>=$\x$ & 50% _a_</b>"


@pytest.fixture(scope="module")
def results():
    detectors = {"cad": cadtorch.CAD(iterations=3), NASTY: cadtorch.MLLocal(iterations=3)}
    sweep = {"pilot_length": [6, 9], "antennas": [2, 4]}
    return cadtorch.compare(detectors, small(snr_db=0.0), 4, sweep=sweep, threshold="auto", progress=False)


def curves(axes):
    return [line for line in axes.lines if line.get_linestyle() != "None"]


def test_a_family_of_curves_shows_the_chosen_metric(results):
    figure = results.plot("p_miss_at_0.1")
    (axes,) = figure.axes
    expected = [
        [row["p_miss_at"]["0.1"] for row in results.rows if (row["label"], row["antennas"]) == (label, antennas)]
        for label in ("cad", NASTY)
        for antennas in (2, 4)
    ]
    assert [line.get_ydata().tolist() for line in curves(axes)] == expected
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("Pilot length $L$ (symbols)", "Miss rate at false-alarm rate 0.1")
    assert [text.get_text() for text in figure.legends[0].texts][::2] == ["CAD, knows association", "$M$ = 2"]


def test_a_figure_fits_a_column_embeds_its_fonts_and_hides_no_curve(results):
    before = dict(matplotlib.rcParams.copy())
    figure = results.plot(labels={"cad": r"Proposed, $\tau$"}, x_label="Symbols")
    figure.savefig(pdf := io.BytesIO(), format="pdf")
    assert b"/FontFile2" in pdf.getvalue()
    assert b"/Type3" not in pdf.getvalue()
    figure.draw_without_rendering()
    legend = figure.legends[0].get_window_extent()
    assert not legend.overlaps(figure.axes[0].get_tightbbox())
    assert 0 <= legend.x0 < legend.x1 <= figure.bbox.width == 3.5 * figure.dpi
    assert (figure.legends[0].texts[0].get_text(), figure.axes[0].get_xlabel()) == (r"Proposed, $\tau$", "Symbols")
    assert dict(matplotlib.rcParams.copy()) == before


def test_panels_and_another_x_axis(results):
    panels = results.plot(panels=True).axes
    assert [(axes.get_title(), len(curves(axes))) for axes in panels] == [("$M$ = 2", 2), ("$M$ = 4", 2)]
    (axes,) = results.plot("p_miss", "p_false_alarm").axes
    assert sorted(x for line in curves(axes) for x in line.get_xdata()) == sorted(
        row["p_false_alarm"] for row in results.rows
    )


def test_a_detector_keeps_its_style_and_all_differ_in_greyscale():
    rows = [{"label": name, "detector": name} for name in cadtorch.detectors.DETECTORS]
    rows += [{"label": f"cad {index}", "detector": "cad"} for index in range(10)]
    styles = style.styles_of(rows[::-1])
    assert len({(each["linestyle"], each["marker"]) for each in styles.values()}) == len(rows)
    alone = {row["label"]: style.styles_of([row])[row["label"]] for row in rows[:-10]}
    assert all(styles[label] | {"color": own["color"]} == own for label, own in alone.items())
    few = style.styles_of(
        {"label": name, "detector": name} for name in ("ml_local", "ml_diffusion", "clmp", "oamp", "cad")
    )
    assert len({each["color"] for each in few.values()}) == 5


def test_the_table_fits_100_columns_in_one_format_each(results):
    lines = table_lines(results, 240)
    assert max(map(len, lines)) <= 100
    assert "activity error rate" in " ".join(lines)
    column = lines[0].index("AER") + 3
    assert len({len(line[:column].rpartition(".")[2]) for line in lines[2 : 2 + len(results.rows)]}) == 1


def test_each_figure_says_whether_it_used_the_association(results, tmp_path):
    blind = results.plot("aer_best_blind")
    assert blind.legends[0].texts[0].get_text() == "CAD"
    assert "CAD & nothing &" in (results.save(tmp_path, y="aer_best_blind") / "results.tex").read_text()
    several, lone = (cadtorch.compare(cadtorch.CAD(iterations=2), small(aps=aps), 2) for aps in (3, 1))
    assert several.rows[0]["knows"] == lone.rows[0]["knows"] == "nothing"
    assert str(several).splitlines()[2].split()[:2] == ["cad", "association"]
    assert f"{several.rows[0]['aer_best_blind']:.3f}" in str(several)
    assert "association" not in str(lone)


def test_a_users_text_stays_text(results, tmp_path):
    assert "&lt;b&gt;=$" in results._repr_html_()
    assert "<b>" not in results._repr_html_()
    table = (results.save(tmp_path, y="equal_error_rate") / "results.tex").read_text()
    assert r"\textless{}b\textgreater{}=\$\textbackslash{}x\$ \& 50\% \_a\_" in table
    assert f"6 & 2 & CAD & association & ${results.rows[0]['equal_error_rate']:.3g}$ &" in table
    assert (tmp_path / "equal_error_rate_vs_pilot_length.pdf").exists()
    assert escaped("[a]\n\n*--~") == r"{[}a{]} {*}-{}-\textasciitilde{}"


@pytest.mark.parametrize(
    ("options", "message"),
    [({"y": "aer_bset"}, "aer_best"), ({"x": "snr"}, "figure.x"), ({"y_label": r"$\nosuch$"}, "cannot be drawn")],
)
def test_mistakes_name_their_cause(results, options, message):
    with pytest.raises(cadtorch.InputError, match=message):
        results.plot(**options)


@pytest.mark.slow
@pytest.mark.plots
def test_two_keys_and_labelled_sets_from_the_command_line(cli):
    sets = "[{label:Plain},{label:Flat,scenario:{name:flat,snr_db:-3},neighbors:2}]"
    arguments = [*SMALL, "scenes=2", "sweep.key=[case,scenario.antennas]", f"sweep.values=[{sets},[2,3]]"]
    rows = cli.evaluate(*arguments, "figure.y=aer_best_blind", out="both")
    assert [(row["case"], row["scenario.antennas"], row["scenario"]) for row in rows] == [
        (case, antennas, scenario) for antennas in (2, 3) for case, scenario in (("Plain", "urban"), ("Flat", "flat"))
    ]
    last = ["scenario=flat", "scenario.snr_db=-3", "neighbors=2", "scenario.antennas=3"]
    (alone,) = cli.evaluate(*SMALL, "scenes=2", *last, "figure.y=aer")
    assert (rows[3]["aer"], rows[3]["fronthaul_bytes_per_scene"]) == (alone["aer"], alone["fronthaul_bytes_per_scene"])
    cli.evaluate("plot=both", "figure.x=scenario.antennas", "figure.labels={cad:Ours}", out="both")
    assert {path.name for path in cli.out.glob("*.pdf")} == {"aer_best_blind_vs_case.pdf", "aer_vs_antennas.pdf"}
    assert "Ours" in (cli.out / "results.tex").read_text()


@pytest.mark.parametrize("active", [0, 1, 60])
def test_every_figure_copes_with_a_curve_that_has_no_point(active):
    detectors = [cadtorch.CAD(iterations=4), cadtorch.CADBayes(iterations=4)]
    results, said = cadtorch.compare(detectors, small(active=active), 2, progress=False), []
    drawn = {}
    plots.draw_each(plots.figures(results), drawn.__setitem__, said.append)
    for figure in drawn.values():
        figure.draw_without_rendering()
    assert not [line for line in said if line.startswith("Warning")]
    lacking = {0: "p_miss", 60: "p_false_alarm"}.get(active)
    for row in results.rows:
        assert [name for name in ("p_miss", "p_false_alarm") if row[name] is None] == [lacking] * bool(lacking)
    for line in (line for figure in drawn.values() for line in figure.axes[0].lines):
        assert not np.isinf(np.asarray(line.get_ydata(), float)).any()
    assert "aer_vs_iteration" in drawn


@pytest.mark.plots
def test_a_failed_figure_is_reported_and_the_run_ends_well(cli, monkeypatch):
    monkeypatch.setattr(plots, "figures", lambda *_: [("broken", lambda: [][0])])
    assert cli.evaluate(*SMALL, "scenes=1", "detector.iterations=1")
    assert "Warning: the figure broken could not be drawn (IndexError" in cli.printed
    assert (cli.out / "map.png").exists()
