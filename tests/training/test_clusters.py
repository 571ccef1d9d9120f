"""Ranks, Slurm and multirun. No cluster and no GPU take part: the variables are set by hand, and ranks meet by gloo on
the loopback."""

import contextlib
import itertools
import os
import signal
import socket

import pytest
import torch

import cadtorch
from cadtorch import InputError
from cadtorch._cli import commands
from cadtorch._cli.run.launch import launch
from cadtorch._tools.evaluation.ranks import Ranks, gpu_of, launched
from cadtorch.training.data import TrainingData

from helpers import SMALL, finish, small, start

QUICK = [*SMALL, "trainer.validation_scenes=2"]
STILL = ["trainer.gradient_clip=1e6", "trainer.learning_rate=1e-12"]
SLURM = {"SLURM_JOB_ID": "77", "SLURM_JOB_NAME": "job", "SLURM_NODELIST": "127.0.0.[1-2]", "SLURM_LOCALID": "0"}

pytestmark = pytest.mark.skipif(os.name == "nt", reason="These send signals")


@pytest.fixture
def environ(monkeypatch):
    """Sets variables, in an environment that is clear of any real job's."""
    for name in [name for name in os.environ if name.startswith(("SLURM_", "MASTER_"))]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", next(name for _, name in socket.if_nameindex() if name.startswith("lo")))

    def set_all(**variables):
        for name, value in variables.items():
            monkeypatch.setenv(name, str(value))

    return set_all


def free_port():
    """Below the ports that the system hands out, so that no other socket takes it before the first rank listens."""
    for port in itertools.count(20_000 + os.getpid() % 10_000):
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port


def assert_averaged_two_ranks(path, kind):
    """Adam's running mean must be that of gradients averaged over both ranks' scenes."""
    saved, detector = torch.load(path, weights_only=True), cadtorch.load_detector(path, kind).requires_grad_()
    data, first = TrainingData(small(aps=4, pilot_length=8, antennas=8, radius_m=700.0)), next(detector.parameters())
    mean = torch.zeros_like(first)
    for step in range(saved["global_step"]):
        losses = (cadtorch.detection_loss(detector, data.batch(step, rank, 2, 1)) for rank in (0, 1))
        both = [torch.autograd.grad(loss, first)[0] for loss in losses]
        assert not torch.allclose(*both)
        mean = mean.lerp(sum(both) / 2, 0.1)
    assert mean.all()
    torch.testing.assert_close(saved["optimizer_states"][0]["state"][0]["exp_avg"], mean, rtol=1e-3, atol=1e-6)
    return saved["global_step"]


@pytest.mark.slow
def test_two_emulated_nodes_are_one_training_that_a_signal_to_either_stops(cli, mine, environ, monkeypatch):
    """The second rank has the variables of torchrun and the first those of srun, so one run shows both."""
    port, arguments = free_port(), ["detector=mine.StoppedMine", *QUICK, *STILL, "trainer.max_steps=50"]
    environ(MASTER_PORT=port)
    with monkeypatch.context() as second:
        torchrun = {"RANK": 1, "WORLD_SIZE": 2, "LOCAL_RANK": 0, "LOCAL_WORLD_SIZE": 1, "MASTER_ADDR": "127.0.0.1"}
        for name, value in (torchrun | {"TEST_SIGNAL": int(signal.SIGTERM), "TEST_THREADS": 1}).items():
            second.setenv(name, str(value))
        process = start("train.py", *arguments, folder=cli.folder)
    environ(**SLURM, SLURM_NTASKS=2, SLURM_NNODES=2, SLURM_PROCID=0)
    try:
        with pytest.raises(SystemExit, match="143"):
            cli.train(*arguments, out="shared")
        printed = finish(process, 143)
    finally:
        process.kill()
    assert "Training into" not in printed
    assert "gloo" not in printed.split("Threads at the exit:")[1]  # one that is still there can abort the process
    assert "on 2 ranks" in cli.printed
    assert [path.name for path in cli.folder.iterdir()] == ["shared"]
    assert assert_averaged_two_ranks(cli.folder / "shared" / "last.ckpt", mine.StoppedMine) == 3
    environ(SLURM_NTASKS=1)
    assert "trainer.devices was 2" in cli.error(*arguments, "out=shared", command=commands.train)


@pytest.mark.slow
def test_devices_start_their_own_ranks_in_an_emulated_slurm_task_under_joblib(cli, mine, environ):
    """With -m last. The ranks signal the job's process, which must stop them both."""
    environ(**SLURM, SLURM_NTASKS=1, SLURM_PROCID=0, TEST_SIGNAL=int(signal.SIGTERM), TEST_TO_PARENT=1)
    keys = ["detector=mine.StoppedMine", *QUICK, *STILL, "trainer.max_steps=5000", "trainer.devices=2", "out=many"]
    with pytest.raises(SystemExit, match="143"):
        cli._call(commands.train, ["hydra/launcher=joblib", *keys, "-m"])
    assert 3 <= assert_averaged_two_ranks(cli.folder / "many" / "0" / "last.ckpt", mine.StoppedMine) < 5000


def test_an_emulated_submitit_timeout_saves_before_the_job_is_queued_again(cli, mine, environ):
    """Then the hint of a multirun, followed to the letter, goes on from there."""
    last, seen = cli.folder / "many" / "0" / "last.ckpt", []
    keys = ["-m", "detector=mine.StoppedMine", *QUICK, "trainer.max_steps=4"]
    environ(TEST_SIGNAL=int(signal.SIGUSR2))
    before = signal.signal(signal.SIGUSR2, lambda *_: seen.append(torch.load(last, weights_only=True)["global_step"]))
    try:
        with pytest.raises(SystemExit):
            cli.train(*keys, out="many")
    finally:
        signal.signal(signal.SIGUSR2, before)
    assert seen == [3]
    cli.train(*keys, out=cli.printed.rpartition("out=")[2].strip())
    assert f"Going on from {last}" in cli.printed


@pytest.mark.parametrize(("own", "asked", "expected"), [(None, "", None), ("2,3", "", "2,3"), ("2,3", "0", "0")])
def test_an_emulated_submitit_local_hides_no_gpu_unless_asked(cli, environ, monkeypatch, own, asked, expected):
    environ(CUDA_VISIBLE_DEVICES=own)
    if own is None:
        monkeypatch.delenv("CUDA_VISIBLE_DEVICES")
    seen, keys = [], ["SUBMITIT_EXECUTOR=local", f"CUDA_VISIBLE_DEVICES='{asked}'"]
    monkeypatch.setattr("sys.argv", ["train", *(f"+hydra.job.env_set.{key}" for key in keys)])
    launch("train", lambda job: seen.append(os.environ.get("CUDA_VISIBLE_DEVICES")))
    assert seen == [expected]


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"SLURM_NTASKS": 4}, Ranks()),  # the shell of salloc
        ({"SLURM_NTASKS": 4, "SLURM_PROCID": 0, "ENVIRONMENT": "BATCH"}, Ranks()),  # a batch script with no srun
        ({"SLURM_NTASKS": 4, "SLURM_PROCID": 0, "SLURM_STEP_NUM_TASKS": 1}, Ranks()),
        (
            {"SLURM_NTASKS": 2, "SLURM_PROCID": 1, "RANK": 5, "WORLD_SIZE": 8, "LOCAL_RANK": 1, "LOCAL_WORLD_SIZE": 4},
            Ranks(5, 8, 1, 4),
        ),
        (
            {"ENVIRONMENT": "BATCH", "SLURM_STEP_NUM_TASKS": 4, "SLURM_STEP_NUM_NODES": 2, "SLURM_STEP_ID": 1}
            | {"SLURM_PROCID": 3, "SLURM_LOCALID": 1, "SLURM_STEP_NODELIST": "127.0.0.[7-9,12],127.0.1.3"},
            Ranks(3, 4, 1, 2, "tcp://127.0.0.7:16233"),
        ),
    ],
)
def test_emulated_variables_give_a_process_its_place(environ, variables, expected):
    environ(**SLURM | variables)
    assert launched() == expected


def test_each_rank_gets_an_emulated_gpu_of_its_own(environ, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    assert gpu_of(Ranks(3, 4, 1, 2)) == 1
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    with pytest.raises(InputError, match="2 ranks run on this node"):
        gpu_of(Ranks(2, 4, 0, 2))
    environ(SLURM_GPUS_PER_TASK=1)
    assert gpu_of(Ranks(3, 4, 1, 2)) == 0


def test_ranks_that_would_share_an_emulated_gpu_or_leave_some_idle_are_refused(cli, environ, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    assert "all 2 ranks on one GPU" in cli.error("device=cuda:1", "trainer.devices=2", command=commands.train)
    environ(RANK=0, WORLD_SIZE=2, LOCAL_RANK=0, LOCAL_WORLD_SIZE=1, MASTER_ADDR="127.0.0.1")
    for command in (commands.train, commands.evaluate):
        assert "all 2 ranks on one GPU" in cli.error("device=cuda:0", command=command)
    assert "started 1 of its 2 ranks" in cli.error("trainer.devices=2", command=commands.train)
