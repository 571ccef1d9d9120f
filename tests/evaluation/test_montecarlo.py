import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from cadtorch._tools.evaluation.montecarlo import MonteCarlo, Point, Stop
from cadtorch._tools.evaluation.tally import Tally, distinct
from cadtorch._tools.evaluation.trials import Trial

from helpers import SMALL, counts

HARD = [*SMALL, "scenario.snr_db=-4", "detector.iterations=3"]


def test_an_extended_run_measures_only_its_new_scenes_and_ends_as_a_fresh_one(cli, monkeypatch):
    arguments = [*HARD, "calibration_scenes=4", "sweep.key=neighbors", "sweep.values=[1,3]"]
    cli.evaluate(*arguments, "scenes=3", out="grown")
    fresh, seen, measure = cli.evaluate(*arguments, "scenes=20"), [], Trial.measure
    monkeypatch.setattr(
        Trial, "measure", lambda trial, scene, at: (seen.append(len(scene)), measure(trial, scene, at))[1]
    )
    grown = cli.evaluate(*arguments, "scenes=20", out="grown")
    assert seen == [17, 17]
    for row, expected in zip(grown, fresh, strict=True):
        assert counts([row])[0] == pytest.approx(counts([expected])[0])
        assert row["aer_best_blind_interval"] == pytest.approx(expected["aer_best_blind_interval"])
    assert "holds 20 scenes already" in cli.error(*arguments, "scenes=10", "out=grown")


def test_a_short_run_that_is_extended_calibrates_as_a_long_one(cli):
    cli.evaluate(*HARD, "scenes=2", out="grown")
    assert counts(cli.evaluate(*HARD, "scenes=30", out="grown")) == counts(cli.evaluate(*HARD, "scenes=30"))


class Threads:
    """Ranks as threads."""

    def __init__(self, rank, size, values, barrier):
        self.rank, self.size, self.values, self.barrier = rank, size, values, barrier

    def gather(self, value):
        self.values[self.rank] = value
        self.barrier.wait(10)
        values = list(self.values)
        self.barrier.wait(10)
        return values


class Counting(Trial):
    needs_calibration = False

    def measure(self, scene, threshold):
        self.seen += scene
        return Tally({"scenes": len(scene), "errors": sum(scene)})


@pytest.mark.parametrize(("size", "scenes"), [(4, 8), (4, 19), (3, 2), (2, 50)])
def test_ranks_share_even_one_block_and_take_each_scene_once(size, scenes):
    values, barrier = [None] * size, threading.Barrier(size)

    def run(rank):
        trial = Counting(name="", label="", detector=None)
        trial.seen = []
        point = Point(
            [trial], lambda stream, start, count: range(start, start + count), 8, Stop(scenes), counts_flops=False
        )
        *_, last = MonteCarlo([point], ranks=Threads(rank, size, values, barrier)).run(0)
        assert last.tallies[0].errors == sum(range(scenes))
        return trial.seen

    with ThreadPoolExecutor(size) as pool:
        shares = list(pool.map(run, range(size)))
    assert sorted(scene for share in shares for scene in share) == list(range(scenes))
    assert sum(map(bool, shares)) >= min(size, scenes, 3)


def test_warnings_that_differ_only_in_numbers_stand_once():
    assert distinct(["3 APs are 2.5 dB off.", "4 APs are -11 dB off.", "Other."]) == ("3 APs are 2.5 dB off.", "Other.")
