import numpy as np
import pytest
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st

import cadtorch
from cadtorch._core.files import as_text
from cadtorch._engine.decision.rule import Decision
from cadtorch._tools.evaluation.bregman import bregman_divergence
from cadtorch._tools.evaluation.columns import row_of
from cadtorch._tools.evaluation.histogram import Histogram
from cadtorch._tools.evaluation.intervals import gamma_interval, sum_of_rates
from cadtorch._tools.evaluation.metrics import tally_of
from cadtorch._tools.evaluation.tally import moments

from helpers import small


@given(st.lists(st.tuples(st.sampled_from([-3.5, -1e-9, -0.0, 0.0, 1e-9, 0.25, 1.0, 7e8]), st.booleans()), min_size=2))
def test_the_best_aer_is_that_of_brute_force(pairs):
    scores, active = (np.array(each) for each in zip(*pairs, strict=True))

    def aer(threshold):
        found = scores > threshold
        return (active & ~found).sum() / max(active.sum(), 1) + (~active & found).sum() / max((~active).sum(), 1)

    roc = Histogram.of(torch.tensor(scores), torch.tensor(active)).roc()
    assert roc.aer.min() == pytest.approx(min(map(aer, [-np.inf, *scores])))
    assert roc.aer.tolist() == pytest.approx([aer(each) for each in roc.threshold])


def test_a_full_histogram_stays_close_and_ignores_the_order():
    generator = torch.Generator().manual_seed(0)
    active = torch.rand(3, 20_000, generator=generator) < 0.2
    scores = torch.randn(3, 20_000, generator=generator) + 3 * active
    first, second, third = (Histogram.of(*pair, size=2048) for pair in zip(scores, active, strict=True))
    one, other = first + second + third, third + (second + first)
    assert len(one.keys) <= 2048
    assert np.array_equal(one.counts, other.counts)
    assert one.least_aer() == pytest.approx(2 * scipy.stats.norm.sf(1.5), rel=0.05)
    assert one.least_aer() == pytest.approx(Histogram.of(scores, active).least_aer(), rel=0.01)


@pytest.mark.parametrize(("scenes", "rate", "spread"), [(10, 0.05, 0.0), (30, 0.05, 0.8), (30, 0.0005, 0.0)])
def test_intervals_cover_even_when_errors_cluster_in_scenes(scenes, rate, spread):
    random, covered, widths = np.random.default_rng(0), 0, []
    for _ in range(400):
        chance = rate * np.exp(spread * random.normal(size=scenes) - spread**2 / 2).clip(0, 1 / rate)
        counts = np.stack(
            [random.binomial(100, chance), [100] * scenes, random.binomial(400, chance), [400] * scenes], 1
        )
        _, (low, high) = sum_of_rates(**moments(counts), scenes=scenes, pairs=[(0, 1), (2, 3)])
        covered += low <= 2 * rate <= high
        widths.append(high - low)
    assert covered / 400 >= 0.92
    assert np.mean(widths) < (8 if rate < 0.01 else 1.8) * rate


def test_no_errors_gives_the_poisson_bound():
    assert gamma_interval(0, 0, 1 / 1000, 10) == pytest.approx((0, -np.log(0.025) / 1000))


def test_a_row_counts_what_a_loop_counts():
    scene, detector = small(snr_db=-3.0).sample(6), cadtorch.CAD()
    result, active = detector(scene.observation), scene.active.numpy()
    row = row_of(tally_of(detector, scene, result, Decision(0.05)(result), 1.2), Decision(0.05))

    def rates(scores):
        return (scores[active] <= 0.05).mean(), (scores[~active] > 0.05).mean()

    assert (row["p_miss"], row["p_false_alarm"]) == pytest.approx(rates(result.scores.numpy()))
    assert row["misses"] == round(48 * row["p_miss"]) > 0
    assert row["aer_all_aps"] == pytest.approx(np.mean([sum(rates(result.ap_scores[:, b].numpy())) for b in range(5)]))
    assert row["seconds_per_scene"] == pytest.approx(0.2)
    assert Decision(top_k=8)(result).detected.sum(1).tolist() == [8] * 6


def test_the_bregman_divergence_has_its_closed_form_for_one_symbol():
    observation = cadtorch.Observation(torch.full((1, 1, 1, 1), 4.0), torch.ones(1, 1), 1.0)
    detector = cadtorch.CADPaper(iterations=30)
    iterates = np.array([float(each.gamma) for each in detector.iterate(observation)])
    mean, last = 1 + iterates[:5].mean(), 1 + iterates[-1]
    expected = np.log(mean / last) + 16 / mean - 16 / last - (1 / last - 16 / last**2) * (mean - last)
    assert float(bregman_divergence(detector, observation, [5])) == pytest.approx(expected, rel=1e-4)


def test_text_stays_text_in_a_spreadsheet():
    for text in ("=1+1", "+x", "-x", "@SUM(A1)", "007", "1E5", "3-4", "MARCH1", "TRUE", "\tx", " =1"):
        assert as_text(text) == f"'{text}"
    for cell in ("cad", "AP 7", "marker", -3.5, 7):
        assert as_text(cell) == cell
