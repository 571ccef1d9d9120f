"""The figures that the docs promise, on few scenes, with room for their sampling error."""

import json
import shlex

import pytest

import cadtorch
from cadtorch import scenarios

from helpers import ROOT, best_aer, run

REFERENCES = json.loads((ROOT / "docs" / "reference_curves.json").read_text())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "scenes", "most"),
    [("urban", 48, 0.068), ("paper", 3, 0.003), ("flat", 24, 0.26), ("near_far", 24, 0.16)],
)
def test_cad_and_the_shipped_network(scenario, scenes, most):
    scene = getattr(scenarios, scenario)().sample(scenes, seed=7)
    classical = cadtorch.error_rates(run(cadtorch.CAD(), scene), scene.active)
    assert classical["aer_best"] <= most
    assert classical["aer"] <= 1.5 * classical["aer_best"] + 0.005
    assert best_aer(cadtorch.UnrolledNet(), scene) <= classical["aer_best"]


def test_with_equal_gains_the_network_that_knows_them_is_as_good_as_a_central_unit():
    scene = scenarios.flat().sample(12, seed=7)
    assert best_aer(cadtorch.UnrolledNet(knows="gains"), scene) <= best_aer(cadtorch.MLCentral(), scene) + 0.003


@pytest.mark.slow
def test_side_knowledge_pays_and_scores_are_probabilities():
    scene = scenarios.urban().sample(48, seed=7)
    results = [run(cadtorch.UnrolledNet(knows=knows), scene) for knows in ("nothing", "association", "gains")]
    rates = [cadtorch.error_rates(result, scene.active) for result in results]
    for result, rate, most in zip(results, rates, (0.05, 0.04, 0.016), strict=True):
        assert rate["aer_best"] <= most
        assert rate["aer"] <= 1.15 * rate["aer_best"] + 0.002
        unsure = (result.scores > 0.1) & (result.scores < 0.9)
        assert float(scene.active[unsure].float().mean()) == pytest.approx(
            float(result.scores[unsure].mean()), abs=0.08
        )
    assert best_aer(cadtorch.CADBayes(), scene) <= 0.018
    assert best_aer(cadtorch.Unrolled(), scene) <= 1.03 * best_aer(cadtorch.CAD(), scene)


def test_a_published_single_cell_point(cli):
    point = REFERENCES["single_cell_miss_rate"]["points"][0]
    arguments = [each for each in shlex.split(point["command"])[2:] if not each.startswith("scenes=")]
    (row,) = cli.evaluate(*arguments, "scenes=150")
    low, high = row["p_miss_interval"]
    assert low <= 1.05 * point["published"]
    assert high >= 0.95 * point["published"]
