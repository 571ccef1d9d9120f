import re
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from network.wire import decode_update, decode_upload, encode_update, encode_upload

import cadtorch
from cadtorch import Fronthaul, InputError
from cadtorch._engine.network import links as links_module
from cadtorch._engine.network.graph import Graph
from cadtorch._engine.network.links import Links
from cadtorch._engine.network.upload import quantized_upload
from cadtorch.training.losses import detection_loss

from helpers import RUNNABLE, best_aer, make, remade, run, small


def within(budget_kb, **faults):
    return {"fronthaul": Fronthaul(budget_kb=budget_kb, **faults)}


@pytest.fixture(scope="module")
def scene():
    return small().sample(2)


@dataclass(eq=False, kw_only=True)
class Chatty(cadtorch.Detector):
    """Written with no thought of a budget: it talks twice a round, forgets its inboxes, and counts for itself."""

    rounds: int = 1
    planned: bool = False

    topology = "decentralised"

    def detect(self, observation, links):
        own, sent = (observation.pilots.mH @ observation.y).abs().mean(-1), links.bytes_per_round(2)
        if self.planned:
            links.plan(1)
        for round_ in range(self.rounds):
            inboxes = [links.exchange(round_, own, None) for _ in range(2)]
            yield cadtorch.Estimate(own + inboxes[0].total(inboxes[0].table), fronthaul_bytes=(round_ + 1) * sent)


@pytest.mark.parametrize(("name", "budget_kb"), [("cad", 1), ("cad_bayes", 5), ("unrolled_net", 8), ("own", 3)])
def test_the_count_is_that_of_a_real_encoder_whose_decoder_gives_what_is_heard(name, budget_kb, monkeypatch):
    compose, receive, packets, held = links_module.compose, Links._receive, [], {}

    def encoding(message, believed, layout, coding, loss):
        update, believed = compose(message, believed, layout, coding, loss)
        values = coding.clip(message)
        rests = coding.rest(values).bfloat16().reshape(-1, 5).T.tolist()
        values, named = values.reshape(-1, 5, 60).numpy(), update.named[0].numpy()
        data = [encode_update(0, values[:, ap], np.flatnonzero(named[ap]), rests[ap], layout.bits) for ap in range(5)]
        packets.append((data, layout))
        return update, believed

    def decoding(links, round_, update, last):
        inbox, (data, layout) = receive(links, round_, update, last), packets[-1]
        for ap in range(5):
            named, values, rests = decode_update(data[ap], *layout)
            held[ap] = (held.get(ap, {}) if name != "own" else {}) | dict(zip(named, values.T, strict=True))
            expected = np.stack([held[ap].get(n, rests) for n in range(60)], 1)
            np.testing.assert_allclose(inbox.table.reshape(-1, 5, 60)[:, ap], expected, rtol=1e-4, atol=1e-5)
        return inbox

    monkeypatch.setattr(links_module, "compose", encoding)
    monkeypatch.setattr(Links, "_receive", decoding)
    detector = Chatty(rounds=9, **within(budget_kb)) if name == "own" else make(name, **within(budget_kb))
    counted = int(run(detector, small().sample(1)).fronthaul_bytes)
    assert counted == 4 * sum(len(each) for data, _ in packets for each in data)
    assert 850 * budget_kb < counted <= 1000 * budget_kb


@pytest.mark.parametrize("signals", [False, True])
@pytest.mark.parametrize("antennas", [6, 14])
def test_an_upload_is_that_of_a_real_encoder(signals, antennas):
    observation = small(power_control=0.0, snr_db=30.0, antennas=antennas).sample(1).observation.normalized()
    upload = quantized_upload(observation, 0.75, 1.0, signals)
    for signal, step, size, y in zip(upload.signal[0], upload.step[0], upload.size[0], observation.y[0], strict=True):
        data = encode_upload(signal.numpy(), float(step), not signals)
        assert 145 < len(data) == size <= 150
        np.testing.assert_allclose(decode_upload(data, *signal.shape, not signals), signal, rtol=1e-5)
        rounding = step * (signal.numel() / 6) ** 0.5  # the norm of uniform errors within half a step
        assert rounding < 0.15 * y.norm()
        assert (signal @ signal.mH - y @ y.mH).norm() < 2 * rounding * torch.linalg.matrix_norm(y, 2)
    if signals:
        distortion = (upload.signal - observation.y).abs().square().mean((2, 3))
        torch.testing.assert_close(upload.distortion, distortion, rtol=0.3, atol=0)


@pytest.mark.parametrize("name", [name for name in RUNNABLE if name != "genie"])
def test_no_detector_overspends_and_a_large_budget_changes_nothing(name, scene):
    few = {"iterations": 4}
    tight = run(make(name, consensus_rounds=2, **few, **within(2.5, dead_aps=1)), scene)
    assert 0 < tight.fronthaul_bytes.min() <= tight.fronthaul_bytes.max() <= 2500
    assert tight.ap_scores.isfinite().all()
    loose, free = run(make(name, **few, **within(1e5)), scene), run(make(name, **few), scene)
    torch.testing.assert_close(loose.scores, free.scores, rtol=0.02, atol=0.02)
    assert (loose.fronthaul_bytes <= free.fronthaul_bytes).all()


def test_a_plan_cannot_be_used_to_overspend(scene):
    assert 1900 < run(Chatty(rounds=3, planned=True, **within(2)), scene).fronthaul_bytes[0] <= 2000


@pytest.mark.parametrize("name", ["cad", "unrolled_net", "ml_central", "amp_fusion"])
def test_a_budget_too_small_names_one_that_is_enough(name, scene):
    with pytest.raises(InputError, match="too small for one") as error:
        run(make(name, **within(0.01)), scene)
    least = float(re.search(r"at least ([\d.]+) kB", str(error.value))[1])
    assert run(make(name, iterations=2, **within(least)), scene).fronthaul_bytes.min() > 0
    with pytest.raises(InputError, match="Leave out bits"):
        Fronthaul(budget_kb=5, bits=4)


def test_lost_updates_count_and_large_changes_are_repeated():
    observation = small().sample(50).observation
    message = torch.zeros(50, 5, 60).index_fill(2, torch.arange(4), 100.0) + torch.linspace(-1, 1, 60)
    links, inbox = Links(Graph.complete(5), Fronthaul(budget_kb=1.5, link_loss=0.5), observation), None
    links.plan(3)
    for round_ in range(3):
        inbox = links.exchange(round_, message, inbox)
    assert links.counted().unique().tolist() == [20 * 3 * 25]
    assert float((inbox.spread(inbox.table)[..., 0] > 90).float().mean()) == pytest.approx(1 - 0.5**3, abs=0.04)


@pytest.mark.parametrize("name", ["cad", "cad_bayes", "ml_diffusion"])
@pytest.mark.parametrize("faults", [{"link_loss": 1.0}, {"delay": 200}])
def test_hearing_no_update_is_having_no_neighbors(name, faults, scene):
    deaf, alone = make(name, iterations=1, **within(2, **faults)), make(name, iterations=1, neighbors=1)
    torch.testing.assert_close(run(deaf, scene).scores, run(alone, scene).scores)


def test_consensus_within_a_budget_spreads_the_detections(scene):
    result = run(cadtorch.MLLocal(consensus_rounds=2, **within(2)), scene)
    found = result.detected[:, None].expand_as(result.ap_scores)
    expected = result.scores[:, None].expand_as(found)
    torch.testing.assert_close(result.ap_scores[found], expected[found], rtol=0.01, atol=0)


def test_a_central_unit_takes_a_covariance_within_a_budget(scene):
    y = scene.observation.y
    observation = remade(scene.observation, y=None, covariance=y @ y.mH / 6, antennas=6)
    tight = run(cadtorch.MLCentral(**within(0.6)), scene, observation)
    assert torch.equal(tight.detected, run(cadtorch.MLCentral(), scene).detected)


def test_training_sees_the_same_messages_when_layers_are_recomputed(scene):
    gradients = []
    for recompute in (False, True):
        detector = cadtorch.UnrolledNet(iterations=3, activation_checkpointing=recompute, **within(4, link_loss=0.2))
        detector.thaw()
        detection_loss(detector, scene).backward()
        gradients.append(torch.cat([each.grad.flatten() for each in detector.parameters() if each.grad is not None]))
    assert gradients[0].abs().max() > 0
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize("name", ["cad", "cad_bayes", "unrolled_net", "ml_diffusion", "ml_central", "amp_fusion"])
def test_a_budget_reads_nothing_from_the_device(name):
    faults = {} if name in ("ml_central", "amp_fusion") else {"link_loss": 0.3, "delay": 1}
    detector = make(name, iterations=2, consensus_rounds=1, **within(2, **faults)).to("meta")
    assert run(detector, small(devices=12).sample(2, device="meta")).fronthaul_bytes.is_meta


def test_few_bytes_keep_most_of_what_cooperation_gives():
    scene = cadtorch.scenarios.urban().sample(8)
    assert best_aer(cadtorch.CAD(**within(5)), scene) < 1.1 * best_aer(cadtorch.CAD(), scene)
    alone = best_aer(cadtorch.CADBayes(neighbors=1), scene)
    assert best_aer(cadtorch.CADBayes(**within(20, link_loss=0.3)), scene) < 0.7 * alone


def test_a_loud_neighbour_does_not_switch_off_a_quiet_aps_sparsity():
    """The loud AP's stand-in for what it leaves out is far above all that the quiet one hears."""
    gains_db = np.tile([0.0, 50.0], (60, 1))
    scene = small(gains_db=gains_db, adjacency=np.ones((2, 2)), power_control=0.0, active=20).sample(16)

    def silent_power(**settings):
        return run(cadtorch.CAD(**settings), scene).gamma[:, 0][~scene.active].mean()

    assert silent_power(**within(0.02)) < 0.6 * silent_power(sparsity=0.0, **within(0.02))
