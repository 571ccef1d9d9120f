import pytest
import torch

import cadtorch
from cadtorch import Fronthaul, InputError
from cadtorch._engine.network.fronthaul import compress, message_bytes
from cadtorch._engine.network.graph import Graph
from cadtorch._engine.network.links import Links

from helpers import RUNNABLE, best_aer, make, remade, run, small

DECENTRALISED = ["cad", "cad_paper", "cad_bayes", "unrolled", "unrolled_net"]


def inboxes(fronthaul, rounds, scenes=50):
    """Each AP sends the number of the round."""
    links, inbox = Links(Graph.complete(5), fronthaul, small().sample(scenes).observation), None
    for round_ in range(rounds):
        inbox = links.exchange(round_, torch.full((scenes, 5, 60), float(round_)), inbox)
        yield inbox.spread(inbox.table)[..., 0], inbox.heard > 0


def test_the_last_value_received_stands_in_for_a_lost_one():
    last, heard_before = None, None
    for round_, (values, heard) in enumerate(inboxes(Fronthaul(link_loss=0.3), 5)):
        fresh = heard & (values == round_)
        assert float(fresh.float().mean()) == pytest.approx(0.7, abs=0.05)
        if last is not None:
            assert torch.equal(values[~fresh & heard], last[~fresh & heard])
            assert torch.equal(heard, fresh | heard_before)
        last, heard_before = values, heard


def test_delay():
    seen = [values.unique().tolist() if heard.all() else None for values, heard in inboxes(Fronthaul(delay=2), 5)]
    assert seen == [None, None, [0], [1], [2]]


@pytest.mark.parametrize("name", DECENTRALISED)
@pytest.mark.parametrize("fronthaul", [Fronthaul(link_loss=1.0), Fronthaul(delay=200)])
def test_hearing_nothing_is_having_no_neighbors(name, fronthaul):
    scene = small().sample(2).to(precision=torch.float64)
    told = {"fronthaul": fronthaul} if name == "unrolled_net" else {}  # the faults are among its inputs
    torch.testing.assert_close(
        run(make(name, fronthaul=fronthaul), scene).scores, run(make(name, neighbors=1, **told), scene).scores
    )


@pytest.mark.parametrize("name", RUNNABLE)
def test_a_dead_ap_has_no_say_and_its_devices_move(name):
    scene, detector = small().sample(2), make(name, fronthaul=Fronthaul(dead_aps=[0, 3]))
    observation = scene.observation
    scrambled = observation.y.clone()
    scrambled[:, [0, 3]] = scrambled[:, [0, 3]].roll(1, 2)
    result = run(detector, scene)
    torch.testing.assert_close(
        run(detector, scene, remade(observation, y=scrambled)).scores, result.scores, rtol=1e-5, atol=1e-6
    )
    assert torch.equal(result.ap, torch.tensor([1, 2, 4])[observation.gains[:, [1, 2, 4]].argmax(1)])


def test_faults_follow_the_scene_and_not_the_batch():
    scenario, detector = small(), cadtorch.CAD(fronthaul=Fronthaul(link_loss=0.5, dead_aps=2))
    whole, last = (detector(scenario.sample(6 - start, start=start).observation) for start in (0, 4))
    assert whole.alive.sum(1).tolist() == [3] * 6
    assert len(whole.alive.unique(dim=0)) > 1
    torch.testing.assert_close(whole.scores[4:], last.scores, rtol=1e-2, atol=1e-3)


def test_the_codec_and_its_size():
    message = torch.tensor([[0.0, 9.0, 1.0, 3.2, 6.0, 2.0]])
    assert compress(message, 2, 1.0).tolist() == [[0, 9, 0, 3, 6, 3]]
    assert compress(message, None, 0.5)[0].tolist() == pytest.approx([1, 9, 1, 3.2, 6, 1])
    assert message_bytes(500, None, 1.0, 4) == 2000
    assert message_bytes(500, 4, 1.0, 4) == 250 + 8
    assert message_bytes(500, None, 0.02, 4) == 40 + 4 + 12  # ten indices of 9 bits
    assert message_bytes(512, 8, 0.5, 4) == 256 + 8 + 4 + 64  # a bitmap
    message.requires_grad_()
    assert torch.autograd.grad(compress(message, 2, 0.5).sum(), message)[0].tolist() == [[1] * 6]


@pytest.mark.parametrize(
    ("name", "settings", "expected"),
    [
        ("cad", {"neighbors": 3}, 20 * 5 * 2 * 60 * 4),
        ("cad", {"fronthaul": Fronthaul(bits=4, dead_aps=[1])}, 20 * 4 * 4 * (30 + 8)),
        ("unrolled_net", {}, 10 * 5 * 4 * 3 * 60 * 4),
        ("ml_local", {}, 0),
        ("ml_central", {}, 5 * 10 * 10 * 4),
        ("amp_central", {}, 5 * 10 * 6 * 8),
    ],
)
def test_byte_counts(name, settings, expected):
    assert run(make(name, **settings), small().sample(1)).fronthaul_bytes.tolist() == [expected]


def test_cad_bears_loss_and_compression():
    scene = cadtorch.scenarios.urban().sample(32)
    clean = best_aer(cadtorch.CAD(), scene)
    for fronthaul in (Fronthaul(link_loss=0.3), Fronthaul(bits=4)):
        assert best_aer(cadtorch.CAD(fronthaul=fronthaul), scene) < 1.1 * clean


def test_faults_that_cannot_apply_are_refused():
    with pytest.raises(InputError, match="is central"):
        cadtorch.MLCentral(fronthaul=Fronthaul(link_loss=0.1))
    with pytest.raises(InputError, match="one must stay up"):
        cadtorch.CAD(fronthaul=Fronthaul(dead_aps=5))(small().sample(1).observation)
