import math

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from cadtorch import Fronthaul, InputError
from cadtorch._engine.network.lists import Lists
from cadtorch.unsourced import CodedReceiver, CodedScenario, CodedScheme
from cadtorch.unsourced.bits import as_bytes
from cadtorch.unsourced.coded import rounds
from cadtorch.unsourced.coded.exchange import Exchange
from cadtorch.unsourced.coded.ledger import Ledger
from cadtorch.unsourced.coded.scheme import Split

SIZES = {"message_bits": 32, "channel_uses": 360}


def cell(**changes):
    return CodedScenario(**SIZES | {"active": 20, "antennas": 16, "ebn0_db": -2.0} | changes)


def network(**changes):
    """Every AP finds every pilot, but the data are too faint for one alone."""
    return cell(**{"aps": 5, "antennas": 4, "active": 8, "ebn0_db": -3.0, "code_length": 128, "spreading": 1} | changes)


def decode(scenario, frames, **options):
    return CodedReceiver(scenario.code, **{"list_sizes": [4, 16]} | options)(frames.observation)


def errors(frames, decoded):
    return sum(len(set(sent) ^ set(found)) for sent, found in zip(frames.messages, decoded.union, strict=True))


def test_bytes_come_back_through_a_channel_that_the_simulator_did_not_make():
    scheme, rng = CodedScheme(96, 1000), np.random.default_rng(0)
    messages = [b"sensor no %02d" % number for number in range(12)]
    steering = np.exp(1j * np.pi * np.outer(np.linspace(-0.9, 0.9, 12), np.arange(8)))
    amplitudes = 10 ** (np.linspace(-8, 30, 12) / 20)
    y = scheme.encode(messages).numpy().T @ (amplitudes[:, None] * steering)
    y = 1e-7 * (y + (rng.normal(size=y.shape) + 1j * rng.normal(size=y.shape)) / math.sqrt(2))
    decoded = CodedReceiver(scheme)(scheme.observe(y))
    assert decoded.union == [messages]
    assert not decoded.overloaded.any()


def test_a_signal_with_no_noise_and_one_of_zeros():
    scheme = CodedScheme(**SIZES)
    y = scheme.encode([b"ping"]).T * torch.tensor([1, 1j])
    decoded = CodedReceiver(scheme)(scheme.observe(torch.stack([y, 0 * y])[:, None]))
    assert decoded.union == [[b"ping"], []]
    assert not decoded.overloaded.any()


def test_the_usual_sizes_work_below_fasuras_published_point():
    scenario = CodedScenario(active=100, ebn0_db=-12.5)
    frames = scenario.sample(1)
    assert errors(frames, CodedReceiver(scenario.code)(frames.observation)) <= 5


def test_the_receiver_reads_neither_the_noise_power_nor_the_gains():
    scenario = cell(ebn0_db=-6.0)
    frames = scenario.sample(1)
    misled = scenario.code.observe(1024 * frames.observation.y, 1e9, gains=[[5.0]])
    receiver = CodedReceiver(scenario.code, list_sizes=[4])
    assert receiver(misled).messages == receiver(frames.observation).messages != [[[]]]


def test_two_devices_with_one_signature_are_both_decoded():
    """They look like one device until the louder is decoded."""
    scenario = cell(ebn0_db=5.0, channel_uses=720, code_length=256, gain_law="uniform", spread_db=6.0)
    payloads = (torch.rand(4, scenario.code.payload_bits, generator=torch.Generator().manual_seed(0)) > 0.5).float()
    messages = as_bytes(scenario.code.join(Split(torch.tensor([77, 77, 5, 5]), payloads)).numpy())
    pilots = scenario.code.encode(messages)[:, : scenario.code.pilot_length]
    assert torch.equal(pilots[0], pilots[1])
    assert decode(scenario, scenario.transmit(messages)).union == [sorted(messages)]


@pytest.mark.parametrize("scenario", [cell(active=0), network(active=0), CodedScenario(active=0)])
def test_noise_alone_gives_less_than_a_message_a_frame(scenario):
    decoded = CodedReceiver(scenario.code)(scenario.sample(2).observation)
    assert sum(map(len, decoded.union)) < 2
    assert not decoded.overloaded.any()


@pytest.mark.parametrize("active", [150, 3000])
def test_an_overloaded_frame_ends_and_says_so(active):
    scenario = cell(active=active, antennas=8, ebn0_db=10.0)
    decoded = decode(scenario, scenario.sample(1))
    assert decoded.overloaded.all()
    assert decoded.rounds[0] < 40


def test_a_frame_that_is_cut_short_keeps_what_was_decoded():
    scenario = cell(ebn0_db=-5.0)
    frames = scenario.sample(1)
    decoded = decode(scenario, frames, max_rounds=1)
    assert decoded.overloaded.all()
    assert set() < set(decoded.union[0]) <= set(frames.messages[0])


def test_a_frame_is_the_same_in_any_batch_and_precision():
    scenario, fronthaul = network(), Fronthaul(link_loss=0.3, dead_aps=1)
    both, last = (
        decode(scenario, each, fronthaul=fronthaul) for each in (scenario.sample(2), scenario.sample(1, start=1))
    )
    assert (both.messages[1], both.fronthaul_bytes[1]) == (last.messages[0], last.fronthaul_bytes[0])
    frames = cell().sample(1)
    assert CodedReceiver(cell().code)(frames.observation.to(precision=torch.float64)).union == [
        sorted(frames.messages[0])
    ]


def test_cooperation_comes_close_to_the_central_unit():
    scenario = network()
    frames = scenario.sample(3)
    together, alone, central = (decode(scenario, frames, mode=mode) for mode in ("cooperative", "alone", "central"))
    assert errors(frames, together) <= errors(frames, central) + 2 < errors(frames, alone) - 3
    assert all(lists == [union] * 5 for lists, union in zip(together.messages, together.union, strict=True))
    assert central.fronthaul_bytes.tolist() == [5 * 360 * 4 * 8] * 3
    assert not alone.fronthaul_bytes.any()


def test_faults_cost_little_until_all_is_lost():
    scenario = network()
    frames = scenario.sample(1)
    perfect, faulty, cut = (
        decode(scenario, frames, fronthaul=each)
        for each in (Fronthaul(), Fronthaul(link_loss=0.2, delay=1, bits=2), Fronthaul(link_loss=1.0))
    )
    assert errors(frames, faulty) <= errors(frames, perfect) + 1
    assert faulty.fronthaul_bytes < perfect.fronthaul_bytes / 2
    assert max(map(len, cut.messages[0])) < len(cut.union[0]) < len(perfect.union[0])
    assert cut.fronthaul_bytes > 0


@pytest.mark.parametrize("mode", ["cooperative", "central"])
def test_a_dead_ap_is_not_heard(mode):
    scenario = network(ebn0_db=3.0)
    frames = scenario.sample(1)
    frames.observation.y[0, 2] += 30 * scenario.code.encode([b"dead"]).T
    decoded = decode(scenario, frames, mode=mode, fronthaul=Fronthaul(dead_aps=[2]))
    assert decoded.union == [sorted(frames.messages[0])]
    assert mode == "central" or decoded.messages[0][2] == []


@pytest.mark.parametrize(("bits", "word_bytes"), [(None, 128 * 4 + 2), (3, 128 * 3 // 8 + 8 + 2)])
def test_words_go_to_neighbours_only_and_are_counted(bits, word_bytes):
    scheme = CodedScheme(**SIZES, code_length=128)
    chain = np.eye(7, k=-1)  # each AP hears the one before it
    frame = scheme.observe(torch.ones(7, 360, 1), adjacency=chain)
    exchange = Exchange(scheme, CodedReceiver(scheme).graph(frame), Fronthaul(bits=bits), frame)
    first = (torch.arange(7) == 0)[:, None]
    heard = exchange.soft_words(torch.full((7, 1), 4321), torch.ones(7, 1, 128), first.float())
    assert heard.about(torch.full((7, 1), 4321)).mean((1, 2)).tolist() == [0, 1, 0, 0, 0, 0, 0]
    assert exchange.sent_bytes == word_bytes
    ledger = Ledger.of(Split(torch.where(first, 9, -1), torch.ones(7, 1, scheme.payload_bits)))
    assert exchange.spread(ledger, heard).sizes.tolist() == [1, 1, 1, 1, 1, 0, 0]
    assert exchange.sent_bytes == word_bytes + 4 * (1 + 2 + 2 + 2)


def test_a_message_is_sent_again_to_a_neighbour_that_lacks_it():
    scheme = CodedScheme(**SIZES)
    frame = scheme.observe(torch.ones(2, 360, 1))
    exchange = Exchange(scheme, CodedReceiver(scheme).graph(frame), Fronthaul(), frame)
    ledger = Ledger.of(Split(torch.tensor([[9], [-1]]), torch.ones(2, 1, scheme.payload_bits)))
    ledger = ledger._replace(unsent=torch.zeros(2, 1, dtype=torch.bool))
    for asked, sizes in ((8, [1, 0]), (9, [1, 1])):
        heard = Lists(torch.tensor([[asked], [-1]]), torch.zeros(2, 1, scheme.code_length), torch.ones(2, 1))
        assert exchange.spread(ledger, heard).sizes.tolist() == sizes


class OneDevice(TorchDispatchMode):
    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor)]
        assert len({each.device.type for each in tensors if each.ndim or each.is_meta}) <= 1, operator
        return operator(*args, **(kwargs or {}))


@pytest.mark.parametrize("mode", ["cooperative", "central"])
def test_a_round_reads_the_device_once(mode, monkeypatch):
    """On `meta`, any other read would fail."""
    reads = []
    monkeypatch.setattr(rounds, "read", lambda *counts: reads.append(counts) or rounds.Counts(3, 2, 1, 1, 1, 1, 1))
    monkeypatch.setattr("cadtorch.unsourced.coded.estimator._STEPS", 1)
    scenario = network(message_bits=6, check_bits=2, channel_uses=60, code_length=8)
    fronthaul = Fronthaul(link_loss=0.2, delay=1, bits=4, dead_aps=1) if mode == "cooperative" else Fronthaul()
    receiver = CodedReceiver(scenario.code, mode=mode, fronthaul=fronthaul, max_rounds=1, list_sizes=[2])
    with OneDevice():
        frame = scenario.sample(1, device="meta").observation
        outcome, _ = receiver._run(frame, receiver.graph(frame))
    assert outcome.ledger.payload.is_meta
    assert len(reads) == 2


@pytest.mark.parametrize(
    ("options", "observed", "reason"),
    [
        ({"mode": "centre"}, {}, "Did you mean 'central'"),
        ({"list_sizes": []}, {}, "must be a list"),
        ({"fronthaul": Fronthaul(keep=0.5)}, {}, "fronthaul.keep does not apply"),
        ({"fronthaul": Fronthaul(budget_kb=9)}, {}, "fronthaul.budget_kb does not apply"),
        ({"fronthaul": Fronthaul(bits=4), "mode": "central"}, {}, "'central' has none"),
        ({"fronthaul": Fronthaul(delay=1)}, {}, "only one AP"),
        ({}, {"max_delay": 2}, "max_delay does not apply"),
        ({}, {"max_cfo": 0.1}, "max_cfo does not apply"),
        ({}, {"y": torch.ones(4, 360)}, "channel_uses = 360"),
        ({}, {"y": torch.ones(9, 360, 2)}, "needs ap_positions"),
        ({}, {"y": torch.full((360, 2), math.nan)}, "NaN"),
    ],
)
def test_what_cannot_be_honoured_is_refused(options, observed, reason):
    scheme = CodedScheme(**SIZES)
    with pytest.raises(InputError, match=reason):
        CodedReceiver(scheme, **options)(scheme.observe(**{"y": torch.ones(360, 2)} | observed))
