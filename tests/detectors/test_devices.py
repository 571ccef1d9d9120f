"""What can be shown of CUDA without a GPU: on `meta`, reading a value fails, and this mode rejects mixed devices."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import cadtorch
from cadtorch._core import linalg
from cadtorch._engine.likelihood import kernel
from cadtorch.training.losses import detection_loss

from helpers import RUNNABLE, make, remade, run, small

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
FAULTS = cadtorch.Fronthaul(link_loss=0.3, delay=1, dead_aps=1, bits=4, keep=0.5)
HIDDEN_SYNCS = (
    "_linalg_check_errors",
    "linalg_cholesky.",
    "cholesky_inverse",
    "nonzero",
    "masked_select",
    "_local_scalar_dense",
)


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


@pytest.mark.parametrize(
    ("name", "effect"),
    [("cad_spatial", {"rician_k_db": 3.0}), ("genie", {"angular_spread_deg": 10.0}), ("cad", {"max_doppler": 0.5})],
)
def test_covariances_and_doppler_run_on_meta(name, effect):
    detector = make(name, iterations=2).to("meta")
    with OneDevice():
        assert run(detector, small(devices=12, **effect).sample(2, device="meta")).scores.is_meta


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


@pytest.mark.parametrize("device", [pytest.param("cuda", marks=needs_cuda), "meta"])
def test_the_fourier_path_trains_on_another_device(device):
    scenario, detector = small(pilots="dft", devices=256, pilot_length=16), make("unrolled", iterations=2)
    expected = detection_loss(detector.requires_grad_(), scenario.sample(1)).item()
    scene, detector = scenario.sample(1, device=device), detector.to(device)
    with OneDevice():
        assert set(cadtorch.Likelihood(scene.observation).paths) == {"fourier float32"}
        loss = detection_loss(detector, scene)
        loss.backward()
    assert detector.per_layer["step_size"].grad.device.type == device
    assert loss.is_meta or loss.item() == pytest.approx(expected, rel=1e-2)


def test_genie_takes_the_truth_from_any_device():
    scene = small().sample(2)
    with OneDevice():
        assert cadtorch.Genie()(scene.observation.to("meta"), scene.active).scores.is_meta
    from_numpy = cadtorch.Genie()(scene.observation, scene.active.numpy().astype(int))
    assert torch.equal(from_numpy.scores, run(cadtorch.Genie(), scene).scores)


class OffHost(torch.Tensor):
    """Emulates a tensor on a GPU: NumPy cannot read it until `cpu` is called."""

    def numpy(self, *arguments, **keywords):
        raise TypeError("can't convert cuda:0 device type tensor to numpy")

    __array__ = numpy

    def cpu(self):
        return self.as_subclass(torch.Tensor)


def test_positions_and_gains_may_be_tensors_on_a_gpu_that_need_gradients():
    observation = small().sample(1).observation
    positions = torch.tensor(observation.ap_positions, requires_grad=True).as_subclass(OffHost)
    np.testing.assert_array_equal(remade(observation, ap_positions=positions).ap_positions, observation.ap_positions)
    np.testing.assert_array_equal(small(ap_positions=positions).place_aps(0), observation.ap_positions)
    assert small(gains_db=torch.ones(60, 5).as_subclass(OffHost)).gains_db.sum() == 300


def test_seeded_weights_do_not_depend_on_other_threads(monkeypatch):
    def interrupted(*arguments, randn=torch.randn, **keywords):
        with ThreadPoolExecutor(1) as other:
            other.submit(randn, 1).result()
        return randn(*arguments, **keywords)

    def drawn(seed):
        return cadtorch.UnrolledNet(pretrained=False, seed=seed).networks.deep.weight

    undisturbed = drawn(7)
    monkeypatch.setattr(torch, "randn", interrupted)
    assert torch.equal(drawn(7), undisturbed)
    assert not torch.equal(drawn(8), undisturbed)


@pytest.mark.parametrize("device", [pytest.param("cuda", marks=needs_cuda), "cpu"])
@pytest.mark.parametrize("name", RUNNABLE)
def test_float32_agrees_with_float64_on_the_cpu(name, device):
    """The `cpu` case shows that the tolerance suits float32. Few iterations keep rounding from changing the course."""
    scene, detector = small().sample(4), make(name, **{} if name == "genie" else {"iterations": 3})
    expected = run(detector, scene.to(precision=torch.float64)).scores
    scores = run(detector.to(device), scene.to(device)).scores.cpu()
    assert (scores - expected).norm() < 1e-3 * expected.norm()


@needs_cuda
@pytest.mark.parametrize("name", RUNNABLE)
def test_cuda_agrees_with_the_cpu_in_float64(name):
    scene = small().sample(4).to(precision=torch.float64)
    scores = run(make(name).cuda(), scene.to("cuda")).scores.cpu()
    torch.testing.assert_close(scores, run(make(name), scene).scores, rtol=1e-4, atol=1e-4)


@needs_cuda
def test_cuda_ignores_tf32_and_autocast(monkeypatch):
    scene, detector = cadtorch.scenarios.near_far().sample(4, device="cuda"), cadtorch.CADBayes(iterations=3)
    expected = run(detector, scene).scores
    monkeypatch.setattr(torch.backends.cuda.matmul, "allow_tf32", True)
    with torch.autocast("cuda"):
        assert (run(detector, scene).scores - expected).norm() < 1e-4 * expected.norm()


@needs_cuda
def test_cuda_draws_the_same_scenes():
    on_gpu, on_cpu = (small().sample(4, device=device) for device in ("cuda", "cpu"))
    torch.testing.assert_close(on_gpu.observation.y.cpu(), on_cpu.observation.y, rtol=1e-3, atol=1e-3)


def test_gnn_with_float32_weights_takes_complex128():
    detector, seen = cadtorch.GNN(iterations=2), small().sample(1).observation
    torch.nn.init.normal_(detector.layers[-1].out.weight)
    double = detector(seen.to(precision=torch.float64)).scores
    torch.testing.assert_close(double.float(), detector(seen).scores, rtol=1e-3, atol=1e-3)


def test_the_joint_receiver_reads_nothing_from_the_device():
    with OneDevice():
        assert run(
            cadtorch.Joint(iterations=1, rounds=1), small(data_symbols=4).sample(1, device="meta")
        ).scores.is_meta


def test_eigh_takes_any_number_of_matrices(monkeypatch):
    monkeypatch.setattr(linalg, "_MOST_MATRICES", 4)
    matrices = torch.randn(3, 5, 2, 2, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(linalg.eigh(matrices), tuple(torch.linalg.eigh(matrices)))


@needs_cuda
def test_cuda_graphs_capture_a_stack_of_layers():
    seen, layer = small().sample(2, device="cuda").observation, cadtorch.nn.CADLayer().cuda().requires_grad_(False)
    y, pilots, noise, ring = seen.y.clone(), seen.pilots, seen.noise_power, torch.eye(5, device="cuda").roll(1, 0)

    def powers():
        state = layer.init(y, pilots, noise)
        for _ in range(3):
            state = layer(state, ring)
        return state.gamma

    powers()  # libraries make their handles and buffers outside a capture
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        captured = powers()
    y.mul_(2)
    graph.replay()
    torch.testing.assert_close(captured, powers(), rtol=1e-3, atol=1e-5)


@needs_cuda
def test_cuda_compiles_cad():
    scene, detector = small().sample(4, device="cuda"), cadtorch.CAD()
    expected = run(detector, scene).scores
    detector.compile()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Compiling")
        torch.testing.assert_close(run(detector, scene).scores, expected, rtol=1e-2, atol=1e-3)


@pytest.mark.parametrize("kind", [cadtorch.nn.CADLayer, cadtorch.nn.SpatialLayer])
def test_a_layer_reads_nothing_from_init_on(kind):
    seen, layer = small(devices=12).sample(2, device="meta").observation, kind().to("meta")
    more = [] if kind is cadtorch.nn.CADLayer else [seen.y.new_ones(5, 12, 6, 6)]
    state = layer.init(seen.y, seen.pilots, seen.noise_power, *more) if more else None
    with OneDevice():
        state = layer(state or layer.init(seen.y, seen.pilots, seen.noise_power), torch.ones(5, 5, device="meta"))
    assert state.round == 1 and state.inbox.table.is_meta
