"""What can be shown of CUDA without a GPU: on `meta`, reading a value fails, and this mode rejects mixed devices."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import cadtorch
from cadtorch.likelihood import kernel
from cadtorch.training.losses import detection_loss

from helpers import RUNNABLE, make, run, small

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
FAULTS = cadtorch.Fronthaul(link_loss=0.3, delay=1, dead_aps=1, bits=4, keep=0.5)
HIDDEN_SYNCS = ("_linalg_check_errors", "linalg_cholesky.", "nonzero", "masked_select", "_local_scalar_dense")


class OneDevice(TorchDispatchMode):
    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor)]
        devices = {each.device.type for each in tensors if each.ndim or each.is_meta}
        assert len(devices) <= 1, f"{operator} mixes devices"
        assert "meta" not in devices or not any(name in str(operator) for name in HIDDEN_SYNCS), f"{operator} syncs"
        return operator(*args, **(kwargs or {}))


def test_the_check_can_fail():
    with OneDevice(), pytest.raises(AssertionError, match="mixes"):
        torch.ones(2, device="meta") + torch.ones(2)
    with OneDevice(), pytest.raises((AssertionError, RuntimeError)):
        torch.ones(2, device="meta").sum().item()


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        *((name, {}) for name in RUNNABLE),
        *((name, {"fronthaul": FAULTS, "consensus_rounds": 2}) for name in ("cad", "cad_bayes", "unrolled_net")),
        ("cad", {"step": "adaptive", "gradient_probability": 0.5, "random_neighbor": True}),
        ("ml_cell", {"solver": "coordinate"}),
        ("unrolled_net", {"knows": "gains"}),
    ],
)
def test_detectors_run_on_meta(name, settings):
    detector = make(name, **settings | ({} if name == "genie" else {"iterations": 2})).to("meta")
    with OneDevice():
        result = run(detector, small(devices=12, antennas=12).sample(2, device="meta"), history=True)
    assert result.scores.is_meta
    assert result.scores.shape == (2, 12)


@pytest.mark.parametrize("name", ["urban", "paper", "wraparound", "single_cell"])
def test_scenes_are_drawn_on_meta(name):
    with OneDevice():
        assert getattr(cadtorch.scenarios, name)().sample(2, device="meta").observation.y.is_meta


@pytest.mark.parametrize("name", ["unrolled", "unrolled_net", "unrolled_paper"])
@pytest.mark.parametrize("packed_bytes", [0, 2**30])
def test_a_training_step_runs_on_meta(name, packed_bytes, monkeypatch):
    monkeypatch.setattr(kernel, "PACKED_BYTES", packed_bytes)
    detector = make(name, iterations=3, pretrained=False, fronthaul=FAULTS).to("meta")
    with OneDevice():
        detection_loss(detector, small().sample(2, device="meta")).backward()
    assert detector.per_layer["step_size"].grad.is_meta


@needs_cuda
@pytest.mark.parametrize("name", RUNNABLE)
def test_cuda_agrees_with_the_cpu(name):
    scene = small().sample(4)
    on_gpu = cadtorch.scenarios.Scene(scene.observation.to("cuda", torch.float64), scene.active.cuda())
    expected = run(make(name), scene, scene.observation.to(precision=torch.float64))
    torch.testing.assert_close(run(make(name).cuda(), on_gpu).scores.cpu(), expected.scores, rtol=1e-4, atol=1e-4)


@needs_cuda
def test_cuda_draws_the_same_scenes():
    on_gpu, on_cpu = (small().sample(4, device=device) for device in ("cuda", "cpu"))
    torch.testing.assert_close(on_gpu.observation.y.cpu(), on_cpu.observation.y, rtol=1e-3, atol=1e-3)
