"""Two and three ranks that share a network's APs, against one process. They meet by gloo on the loopback."""

import dataclasses
import json
import os
import socket
import sys
from functools import cache

import numpy as np
import pytest
import torch
from sharing.cases import CASES, COMMAND, OWNERS, REFUSED, SCENARIOS, Gossip, given, own_aps
from sharing.rank import main

import cadtorch
from cadtorch import scenarios
from cadtorch._engine.network.geometry import hexagonal_lattice
from cadtorch._engine.network.graph import Graph
from cadtorch._engine.network.sharing import regions

PER_AP = ("ap_scores", "gamma", "alive", "channels", "delay", "delay_s", "staleness")


def launch(size, folder):
    """What each rank found. Forking spares them the imports."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    method = "fork" if sys.platform == "linux" else "spawn"
    torch.multiprocessing.start_processes(main, (size, port, folder), size, start_method=method)
    return [torch.load(folder / f"{rank}.pt", weights_only=False) for rank in range(size)]


@cache
def whole_result(name):
    detector, changes = CASES[name]
    return detector()(given(**changes), history=True)


def assert_same_result(found, whole, aps, case):
    for field in dataclasses.fields(whole):
        value, expected = getattr(found, field.name), getattr(whole, field.name)
        if isinstance(expected, torch.Tensor):
            expected = expected[:, aps] if field.name in PER_AP else expected
            where = f"{case}: {field.name}"
            torch.testing.assert_close(
                value, expected, rtol=1e-7, atol=1e-9, msg=lambda text, at=where: f"{at}: {text}"
            )
        else:
            assert value == expected, (case, field.name)


def check_detectors(ranks):
    for rank, found in enumerate(ranks):
        for name in CASES:
            assert_same_result(found["results"][name], whole_result(name), own_aps(rank, len(ranks)), name)
        assert torch.allclose(found["in order"].scores, Gossip()(given(bare=True).allowing(noise_power=1)).scores)
    assert whole_result("cad, diverging").diverged.any()


def check_traffic(ranks):
    """Between the first message and the last, nothing else crosses; and a rank gets only the APs that it hears."""
    owners, graph = np.array(OWNERS[len(ranks)]), Graph.nearest(given().ap_positions, 5)
    for rank, found in enumerate(ranks):
        for name, calls in found["traffic"].items():
            assert {call for call, _, _ in calls} <= {"all_reduce", "isend", "irecv"}
            reduced = [shape for call, shape, _ in calls if call == "all_reduce"]
            assert not any(40 in shape and 9 in shape for shape in reduced), name
        calls = found["traffic"]["cad, perfect"]
        direct = [index for index, (call, _, _) in enumerate(calls) if call != "all_reduce"]
        assert direct == list(range(direct[0], direct[-1] + 1))
        heard = owners[np.unique(graph.senders[owners == rank])]
        each_round = [((1, 3, (heard == peer).sum(), 40), peer) for peer in np.unique(heard) if peer != rank]
        assert [(shape, peer) for call, shape, peer in calls if call == "irecv"] == 6 * each_round
        assert all(call == "all_reduce" for call, _, _ in found["traffic"]["nnls"])


def check_scenes(ranks):
    for name, changes in SCENARIOS.items():
        whole = scenarios.urban(**changes).sample(2, 3, start=5)
        owners = regions(whole.observation.ap_positions, len(ranks))
        for rank, found in enumerate(ranks):
            part, own = found["scenes"][name], owners == rank
            assert torch.equal(part.active, whole.active)
            assert torch.equal(part.observation.serving_ap, whole.observation.serving_ap)
            for array in ("y", "gains"):
                expected = getattr(whole.observation, array)[:, own]
                torch.testing.assert_close(getattr(part.observation, array), expected, rtol=1e-4, atol=1e-4)


def check_refusals(ranks):
    for found in ranks:
        for words in REFUSED:
            assert words in (found["refusals"][words] or ""), found["refusals"][words]


def check_command(shared, whole):
    found, expected = (json.loads((folder / "results.json").read_text()) for folder in (shared, whole))
    assert len(found["results"]) == 2
    for row, alone in zip(found["results"], expected["results"], strict=True):
        assert alone["stop"] == "errors"
        assert alone["flops"] <= row["flops"] < 1.2 * alone["flops"]  # every rank repeats the decision
        for key in alone.keys() - {"seconds_per_scene", "p_miss_at_interval", "flops"}:
            is_close = row[key] == alone[key] or row[key] == pytest.approx(alone[key], rel=1e-4)
            assert is_close, key
    for curves, alone in zip(found["curves"], expected["curves"], strict=True):
        assert curves["aer_by_iteration"] == pytest.approx(alone["aer_by_iteration"])


@pytest.mark.skipif(os.name == "nt", reason="It names the loopback as Unix does")
@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.slow
def test_ranks_equal_one_process(size, cli, tmp_path):
    cli.evaluate(*COMMAND, out="whole")
    ranks = launch(size, tmp_path)
    check_detectors(ranks)
    check_traffic(ranks)
    check_scenes(ranks)
    check_refusals(ranks)
    check_command(tmp_path / "run", tmp_path / "whole")


@pytest.mark.parametrize("count", [2, 3, 7])
def test_regions_are_even_and_few_links_cross_between_them(count):
    positions = np.random.default_rng(0).permutation(hexagonal_lattice(1000, 500))
    region = regions(positions, count)
    assert np.ptp(np.bincount(region, minlength=count)) <= 1
    receivers, senders = Graph.nearest(positions, 5).pairs().T
    assert (region[receivers] != region[senders]).mean() < 0.1


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("data=signals.npz", "data needs every AP"),
        ("export=scenes.npz", "export needs every AP"),
        ("bregman=true", "bregman needs every AP"),
        ("learn_gains=true", "learn_gains needs every AP"),
        ("scenario=unsourced", "unsourced access"),
    ],
)
def test_what_needs_every_ap_is_refused(cli, setting, words):
    assert words in cli.error("share_aps=true", setting)


def test_sharing_needs_a_process_group():
    with pytest.raises(cadtorch.InputError, match="init_process_group"):
        cadtorch.share_aps(given())
