"""Every pair in the table of what does not combine is refused, and only pairs."""

import itertools

import pytest

import cadtorch
from cadtorch._engine.runtime.combinations import CLASHES, check_combination

from helpers import make, remade, run, small


def test_only_the_listed_pairs_are_refused():
    listed = {frozenset(clash[:2]) for clash in CLASHES}
    for pair in itertools.combinations(sorted(set().union(*listed)), 2):
        if frozenset(pair) in listed:
            with pytest.raises(cadtorch.InputError, match=r"^[^{]*$"):
                check_combination(dict.fromkeys(pair, True), "Mine")
        else:
            check_combination(dict.fromkeys(pair, True), "Mine")


@pytest.mark.parametrize(
    ("name", "effects", "settings", "cause"),
    [
        ("joint", {}, {}, "needs data symbols"),
        ("joint", {"data_symbols": 4, "max_cfo": 0.3}, {}, "in step"),
        ("cad_joint", {"data_symbols": 4}, {"fronthaul": cadtorch.Fronthaul(keep=0.5)}, "chooses what it sends"),
        ("lista", {"max_delay": 1}, {}, "as they were sent"),
        ("oamp", {"tone_db": 10}, {}, "tones"),
        ("ml_central", {}, {"fronthaul": cadtorch.Fronthaul(link_loss=0.1)}, "is central"),
    ],
)
def test_a_detector_names_what_it_cannot_take(name, effects, settings, cause):
    with pytest.raises(cadtorch.InputError, match=cause):
        run(make(name, **settings), small(**effects).sample(1))


def test_a_joint_receiver_works_with_learned_gains():
    scene = small(static=True, data_symbols=16).sample(64)
    bare, learner = remade(scene.observation.allowing(data_symbols=0), gains=None), cadtorch.GainLearner()
    learner.add(bare)
    result = make("joint")(learner.apply(scene.observation[:4]))
    assert cadtorch.error_rates(result, scene.active[:4])["aer"] < 0.05
