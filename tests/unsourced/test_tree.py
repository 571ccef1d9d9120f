from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import cadtorch
from cadtorch import InputError
from cadtorch._tools.evaluation.messages import MessageTrial, tally_of_frames
from cadtorch.unsourced import Decoded, Frames, Receiver, TreeCode, UnsourcedScenario
from cadtorch.unsourced.tree.stitching import Entries, Stitcher

TINY = {"aps": 3, "active": 6, "pilot_length": 20, "antennas": 24, "ebn0_db": 6.0, "radius_m": 600.0}
TINY |= {"message_bits": 24, "block_bits": 8, "parity_bits": [0, 4, 4, 4, 4, 8, 8]}
ARGUMENTS = ["scenario=unsourced", *(f"scenario.{key}={value}".replace(" ", "") for key, value in TINY.items())]


@st.composite
def codes(draw):
    block_bits = draw(st.integers(1, 10))
    parity = [0, *draw(st.lists(st.integers(0, block_bits), max_size=6))]
    return TreeCode(block_bits * len(parity) - sum(parity), block_bits, parity, draw(st.integers(0, 99)))


def stitch(code, lists, max_paths=10**5, merit=np.zeros_like):
    stitcher, sizes = Stitcher(code, 1, max_paths), []
    for listed in lists:
        stitcher.extend(Entries(np.zeros_like(listed), listed, merit(listed).astype(float), listed < 0))
        sizes.append(len(stitcher._owner))
    return stitcher, sizes


@given(codes(), st.integers(1, 4), st.integers(0, 99))
def test_clean_lists_return_every_message_and_only_valid_paths(code, count, seed):
    bits = np.random.default_rng(seed).integers(0, 2, (count, code.message_bits))
    indices = code.encode(bits)
    paths = stitch(code, [np.unique(column) for column in indices.T])[0].paths()[1]
    decoded = code.messages(paths)
    assert {np.packbits(row).tobytes() for row in bits} <= set(decoded)
    assert len(set(decoded)) == len(decoded)
    assert np.array_equal(code.encode(decoded), paths)


def test_encoding_follows_the_documented_layout():
    code = TreeCode(5, 3, [0, 1], checks=[[1], [0], [1], [0], [0]])
    assert code.encode([[1, 1, 0, 0, 1], [1, 0, 1, 1, 0]]).tolist() == [[0b110, 0b011], [0b101, 0b100]]
    assert code.encode(bytes([0b11001000])).tolist() == [0b110, 0b011]


def test_wrong_paths_survive_at_the_rate_that_the_parity_predicts():
    random, sizes = np.random.default_rng(0), []
    for seed in range(150):
        code = TreeCode(29, 10, [0, 5, 6, 4, 6], seed)
        sent = code.encode(random.integers(0, 2, 29))
        others = [random.permutation(np.delete(np.arange(1024), index))[:39] for index in sent]
        sizes.append(
            stitch(code, [sent[:1], *(np.r_[index, rest] for index, rest in zip(sent[1:], others[1:], strict=True))])[1]
        )
    np.testing.assert_allclose(np.mean(sizes, 0) - 1, code.wrong_paths(40), rtol=0.15)


def test_long_lists_keep_the_best_paths_and_say_so():
    code = TreeCode(48, 12, [0, 0, 0, 0])
    stitcher, sizes = stitch(code, [np.arange(4096)] * 4, max_paths=500, merit=lambda index: -abs(index - 77))
    assert sizes == [500] * 4
    assert stitcher.capped.all()
    assert stitcher.paths()[1][0].tolist() == [77] * 4


def test_candidates_are_exactly_the_codewords_that_extend_a_path():
    code = TreeCode(14, 6, [0, 2, 2], seed=1)
    stitcher, _ = stitch(code, [np.array([3, 40])])
    allowed = np.flatnonzero(stitcher.candidates()[0])
    tails = [[*map(int, f"{root:06b}{data:04b}"), 0, 0, 0, 0] for root in (3, 40) for data in range(16)]
    assert set(allowed) == set(code.encode(tails)[:, 1])


@pytest.mark.parametrize(
    "options", [{}, {"list_size": 8}, {"threshold": "auto"}, {"rank_paths": True, "restrict": True}]
)
@pytest.mark.parametrize("detector", [cadtorch.CAD, cadtorch.MLLocal, cadtorch.UnrolledNet])
def test_bytes_go_in_and_come_out(options, detector):
    scenario = UnsourcedScenario(**TINY | {"ebn0_db": 12.0})
    messages = [b"abc", b"abd", b"\0\0\0", b"xyz"]  # the first two collide in most sub-slots
    decoded = Receiver(detector(), scenario.code, **options)(scenario.transmit(messages).observation)
    complete = [set(at_ap[:4]) == set(messages) for at_ap in decoded.messages[0]]
    if "rank_paths" in options:  # it may drop one of two near twins, but no other message
        complete = [{b"\0\0\0", b"xyz"} < set(at_ap[:4]) <= set(messages) for at_ap in decoded.messages[0]]
    assert all(complete)
    assert set(messages) <= set(decoded.union[0])
    assert len(decoded.union[0]) <= 5


@pytest.mark.parametrize("restrict", [False, True])
def test_ranking_makes_no_messages_out_of_noise_when_few_devices_send(restrict):
    scenario = UnsourcedScenario(aps=1, pilot_length=40, antennas=16, ebn0_db=5.0)
    messages = [b"hello, world", b"good morning"]
    receiver = Receiver(cadtorch.MLLocal(iterations=6), scenario.code, rank_paths=True, restrict=restrict)
    assert set(receiver(scenario.transmit(messages).observation).union[0]) == set(messages)


def test_energy_per_bit_collisions_and_fading():
    def received(messages, **changes):
        scenario = UnsourcedScenario(**TINY | {"aps": 1, "antennas": 4000, "ebn0_db": 30.0} | changes)
        y = scenario.transmit(messages).observation.y[:, 0]
        return y, (y.abs().square().mean(-1) - 1).sum(-1)

    y, energy = received([b"abc"], power_profile=[3, 1, 1, 1, 1, 1, 1])
    assert float(energy.sum()) / 24 == pytest.approx(1000, rel=0.05)
    assert float(energy[0] / energy[1]) == pytest.approx(3, rel=0.02)
    assert float(received([b"abc", b"abc"])[1].sum()) / 24 == pytest.approx(2000, rel=0.05)
    for signal, same in ((y, True), (received([b"abc"], fading="sub_slot")[0], False)):
        assert (
            bool(torch.cosine_similarity(*(signal[:2, 0].abs() - signal[:2, 0].abs().mean(1, True)), 0) > 0.9) == same
        )


def test_the_error_rate_is_the_papers():
    lists = [[[b"a", b"b", b"x"], [b"c"], []]]
    decoded = Decoded(lists, np.zeros((1, 3), bool), np.ones((1, 3), bool), np.zeros(1, bool), np.zeros(1), 0.0)
    detector = cadtorch.CAD()
    trial = MessageTrial(name="cad", label="cad", detector=detector, receiver=Receiver(detector, TreeCode()))
    row = trial.row(tally_of_frames(Frames(None, [[b"a", b"b", b"c", b"d"]]), decoded, 1.0))
    assert row["p_error"] == pytest.approx(((2 / 4 + 1 / 3) + 3 / 4 + 1) / 3)
    assert row["p_error_union"] == pytest.approx(1 / 4 + 1 / 4)
    assert row["empty_lists"] == 1


def test_under_path_loss_the_union_is_what_decodes(cli):
    (row,) = cli.evaluate(*ARGUMENTS, "scenario.gain_law=path_loss", "scenes=6")
    assert row["p_error_union"] < 0.15 < row["p_error"]


def test_a_dead_ap_is_dead_for_the_whole_frame():
    scenario = UnsourcedScenario(**TINY)
    receiver = Receiver(cadtorch.CAD(fronthaul=cadtorch.Fronthaul(dead_aps=1)), scenario.code)
    decoded = receiver(scenario.sample(3).observation)
    assert [[bool(each) for each in frame] for frame in decoded.messages] == decoded.alive.tolist()


def test_the_cap_is_reported(cli):
    (row,) = cli.evaluate(*ARGUMENTS, "scenes=1", "top_k=200", "receiver.max_paths=50")
    assert row["capped_lists"] == 3
    assert "max_paths = 50" in cli.printed


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_recorded_frames_decode_as_simulated_ones(cli, suffix):
    (simulated,) = cli.evaluate(*ARGUMENTS, "scenario.ebn0_db=0", "scenes=3", f"export=frames.{suffix}")
    (recorded,) = cli.evaluate(f"data=frames.{suffix}")
    assert recorded["p_error"] == pytest.approx(simulated["p_error"])
    assert np.load(cli.out / "messages.npz")["bits"].shape[1] == 24


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"message_bits": 95}, "does not add up.* carry 96 bits"),
        ({"parity_bits": [1, 9]}, "start with 0"),
        ({"block_bits": 40, "message_bits": 40, "parity_bits": [0]}, "GB of memory"),
        ({"block_bits": 24, "message_bits": 24, "parity_bits": [0], "pilot_length": 5000}, "codebook.* GB of memory"),
        ({"power_profile": [1, 2]}, "2 values for 32"),
    ],
)
def test_impossible_codes_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        UnsourcedScenario(**changes)


def test_the_inner_detectors_warnings_reach_the_tally(monkeypatch):
    scenario, detector = UnsourcedScenario(**TINY), cadtorch.CAD(iterations=1)
    forward = detector.forward
    monkeypatch.setattr(detector, "forward", lambda *given: replace(forward(*given), warnings=("Mind this.",)))
    frames = scenario.sample(1)
    decoded = Receiver(detector, scenario.code, list_size=2)(frames.observation)
    assert tally_of_frames(frames, decoded, 0.0).warnings == ("Mind this.",)
