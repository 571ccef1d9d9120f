"""No GPU runs out of memory here: its free memory and its errors are emulated on the CPU."""

import pickle
import weakref

import numpy as np
import pytest
import torch

import cadtorch
from cadtorch._core.limits import Batches, free_memory
from cadtorch._engine.decision.rule import Decision
from cadtorch._engine.runtime import preparation
from cadtorch._tools.evaluation import histogram, plan
from cadtorch._tools.evaluation.histogram import Histogram
from cadtorch._tools.evaluation.metrics import tally_of
from cadtorch._tools.evaluation.montecarlo import MonteCarlo
from cadtorch._tools.evaluation.tally import Tally
from cadtorch._tools.evaluation.trials import Trial

from helpers import run, small


class Cramped(cadtorch.CAD):
    """Runs out of memory after its first iteration, on more than `room` scenes."""

    room = 2

    def detect(self, observation, links):
        for estimate in super().detect(observation, links):
            yield estimate
            if observation.scenes > self.room:
                raise torch.OutOfMemoryError("CUDA out of memory.")


def test_a_detector_halves_its_chunks_and_keeps_its_results():
    scene, settings = small().sample(7), {"iterations": 3, "fronthaul": cadtorch.Fronthaul(link_loss=0.3, dead_aps=1)}
    cramped, roomy = (run(kind(**settings), scene, history=True) for kind in (Cramped, cadtorch.CAD))
    torch.testing.assert_close(cramped.history, roomy.history, rtol=1e-3, atol=1e-4)
    assert torch.equal(cramped.alive, roomy.alive)


def test_one_scene_that_does_not_fit_is_named(monkeypatch):
    monkeypatch.setattr(Cramped, "room", 0)
    with pytest.raises(cadtorch.InputError, match="out of memory on a single scene") as caught:
        run(Cramped(), small().sample(3))
    assert isinstance(caught.value, torch.OutOfMemoryError)


def test_a_failed_attempt_is_freed_and_its_size_is_not_tried_again():
    held, tried, batches = [], [], Batches(8)

    def work(scenes):
        assert all(each() is None for each in held)
        scratch = torch.ones(1)
        held.append(weakref.ref(scratch))
        tried.append(len(scenes))
        return torch.empty(2**60 if len(scenes) > 2 else 0, dtype=torch.uint8).tolist() + list(scenes)

    assert batches.map(work, range(7)) + batches.map(work, range(7, 10)) == [[0, 1], [2, 3], [4, 5], [6], [7, 8], [9]]
    assert tried == [7, 4, 2, 2, 2, 1, 2, 1]


@pytest.mark.parametrize(("error", "halves"), [(RuntimeError("a slip"), True), (torch.OutOfMemoryError("full"), False)])
def test_other_errors_and_ranks_in_step_get_no_second_try(error, halves):
    def work(scenes):
        assert len(scenes) == 4
        raise error

    with pytest.raises(RuntimeError, match=str(error)):
        Batches(4, halves).map(work, range(4))


def test_free_memory_counts_the_cache_of_pytorch(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (700, 1000))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 250)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 50)
    assert [free_memory(each) for each in ("cuda:1", "cpu", "meta")] == [900, None, None]


def test_chunks_follow_free_memory_up_to_a_stated_limit(monkeypatch):
    observation = small().sample(1).observation

    def chunk(free, **settings):
        monkeypatch.setattr(preparation, "free_memory", lambda device: free)
        detector = cadtorch.CAD(**settings)
        return detector.chunk_size(observation, detector.graph(observation))

    stated = chunk(None, memory_mb=100)
    assert chunk(40e9, memory_mb=100) == chunk(200e6) == chunk(200e6, memory_mb=9000) == stated
    assert chunk(40e9) == pytest.approx(200 * stated, rel=0.01)
    assert chunk(0) == 1


def test_a_run_that_stops_on_errors_has_the_same_blocks_on_a_gpu(monkeypatch):
    monkeypatch.setattr(plan, "free_memory", lambda device: None)
    monkeypatch.setattr(plan, "_checked", lambda point: point)

    def block(**sampling):
        return plan.simulated_point([], cadtorch.scenarios.urban(), plan.Sampling(**sampling)).block

    assert block(device="cuda") == block(device="cpu") < block(device="cuda", scenes=1000)


@pytest.mark.parametrize("known", [True, False])
def test_a_run_stops_at_the_same_counts_whatever_the_memory(known, monkeypatch):
    scenario, drawn = small(snr_db=-4), []
    trial = Trial(name="cad", label="cad", detector=cadtorch.CAD(iterations=2))
    monkeypatch.setattr(plan, "_MOST_BLOCK_SCENES", 6)

    def tally():
        point = plan.simulated_point([trial], scenario, plan.Sampling(errors=40, calibration_scenes=6))
        return list(MonteCarlo([point]).run(0))[-1].tallies[0]

    def draw(*arguments, draw=plan._draw):
        drawn.append(arguments[-1])
        if arguments[-1] > 2:
            raise torch.OutOfMemoryError("CUDA out of memory.")
        return draw(*arguments)

    roomy = tally()
    monkeypatch.setattr(plan, "_draw", draw)
    monkeypatch.setattr(plan, "free_memory", lambda device: 8 * scenario.bytes_per_scene() if known else None)
    cramped = tally()
    assert max(drawn) == (2 if known else 6)
    assert cramped.scenes == roomy.scenes < 500
    np.testing.assert_array_equal(cramped.sums["products"], roomy.sums["products"])
    assert cramped.histograms["final"].least_aer() == pytest.approx(roomy.histograms["final"].least_aer())


def test_a_block_is_tallied_and_added_with_one_read(monkeypatch):
    """On `meta`, any other read fails."""
    scene, detector, reads = small().sample(2, device="meta"), cadtorch.CADBayes(iterations=1), []
    result = run(detector, scene, history=True)
    monkeypatch.setattr(torch.Tensor, "cpu", lambda values: reads.append(1) or torch.zeros_like(values, device="cpu"))
    tally = tally_of(detector, scene, result, Decision(0.5)(result), 0.0)
    assert (Tally() + tally + tally).scenes == 4
    assert len(reads) == 1


@pytest.mark.parametrize("waiting", [1, 2500, 10**6])
def test_scores_that_wait_are_binned_as_a_plain_count_bins_them(waiting, monkeypatch):
    monkeypatch.setattr(histogram, "_WAITING_ON_CPU", waiting)
    generator = torch.Generator().manual_seed(0)
    scores, active = torch.randn(8, 1, 1000, generator=generator), torch.rand(8, 1, 1000, generator=generator) < 0.3
    first, *rest = (Histogram.of(scores[i], active[i], 256, torch.tensor([i % 2]), 2) for i in range(8))
    total = pickle.loads(pickle.dumps(sum(rest, first)))
    keys, bits = histogram._to_key(scores).numpy().ravel(), total.dropped_bits
    assert len(np.unique(keys >> bits)) <= 256 < len(np.unique(keys >> (bits - 1)))
    assert np.array_equal(total.keys, np.unique(keys >> bits) << bits)
    expected, columns = np.zeros_like(total.counts), active.numpy().ravel() + 2 * (np.arange(8000) // 1000 % 2)
    np.add.at(expected, (np.searchsorted(total.keys, keys, "right") - 1, columns), 1)
    assert np.array_equal(total.counts, expected)
    assert first.counts.sum() == 1000
