"""What each rank of test_sharing.py runs. It stores what it found, and the tests judge it."""

import os
import socket
import sys
from contextlib import contextmanager
from datetime import timedelta
from functools import cache
from unittest import mock

import torch
import torch.distributed as distributed
from sharing.cases import CASES, COMMAND, REFUSED, SCENARIOS, Gossip, given, own_aps, own_part

import cadtorch
from cadtorch import scenarios
from cadtorch._cli import commands

COLLECTIVES = [name for name in dir(distributed) if name.startswith(("all_", "broadcast", "gather", "reduce_s"))]


@contextmanager
def traffic():
    """Every call that crosses ranks, in order: (name, shape, peer)."""
    calls = []

    def watched(name):
        original = getattr(distributed, name)

        def call(first, *rest, **options):
            if name == "batch_isend_irecv":
                calls.extend((each.op.__name__, tuple(each.tensor.shape), each.peer) for each in first)
            else:
                calls.append((name, tuple(getattr(first, "shape", ())), None))
            return original(first, *rest, **options)

        return call

    with mock.patch.multiple(distributed, **{name: watched(name) for name in [*COLLECTIVES, "batch_isend_irecv"]}):
        yield calls


def refusal(attempt):
    try:
        attempt()
    except cadtorch.InputError as error:
        return str(error)


def from_python(rank, size):
    found = {"results": {}, "traffic": {}, "scenes": {}}
    part = cache(lambda **changes: own_part(given(**changes), own_aps(rank, size)))
    for name, (detector, changes) in CASES.items():
        observation = part(**changes)
        with traffic() as found["traffic"][name]:
            found["results"][name] = detector()(observation, history=True)
    for name, changes in SCENARIOS.items():
        found["scenes"][name] = scenarios.urban(**changes).sample(2, 3, start=5, share_aps=True)
    found["refusals"] = {name: refusal(lambda f=f: f(part(), rank)) for name, f in REFUSED.items()}
    whole = given(bare=True)
    mine = slice(0 if rank == 0 else rank + 3, 9 if rank == size - 1 else rank + 4)
    plain = cadtorch.Observation(whole.y[:, mine], whole.pilots, 1.0, ap_positions=whole.ap_positions[mine])
    found["in order"] = Gossip()(cadtorch.share_aps(plain.to(precision=torch.float64)))
    return found


def main(rank, size, port, folder):
    """With the variables that torchrun sets. The group that Python used serves the command too."""
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port), GLOO_SOCKET_IFNAME=loopback)
    os.environ.update(RANK=str(rank), WORLD_SIZE=str(size))
    torch.set_num_threads(1)
    distributed.init_process_group("gloo", timeout=timedelta(minutes=4))
    torch.save(from_python(rank, size), folder / f"{rank}.pt")
    sys.argv[1:] = [*COMMAND, "share_aps=true", f"out={folder / 'run'}"]
    with (
        mock.patch("torch.distributed.init_process_group"),
        mock.patch("cadtorch._tools.report.plots.figures", return_value=[]),
    ):
        commands.evaluate()
