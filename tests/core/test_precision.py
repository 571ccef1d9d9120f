"""No GPU was used. TF32 is emulated on the CPU, by rounding the factors of float32 products to its 10 bits."""

import threading
from contextlib import contextmanager

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

import cadtorch
from cadtorch._core import precision
from cadtorch._engine.likelihood import Likelihood, kernel, table
from cadtorch.training.losses import detection_loss
from cadtorch.unsourced.tree.scenario import unsourced

from helpers import RUNNABLE, make, remade, run, small

CUDA, ONEDNN = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul
PRODUCTS = ("mm", "bmm", "addmm", "baddbmm", "matmul", "_linear_pointwise")  # inference mode leaves matmul whole
SETTINGS = {
    "high": lambda: torch.set_float32_matmul_precision("high"),
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
    "allow_tf32": lambda: setattr(CUDA, "allow_tf32", True),
    "cuda": lambda: setattr(CUDA, "fp32_precision", "tf32"),
    "all backends": lambda: setattr(torch.backends, "fp32_precision", "tf32"),
    "oneDNN bf16": lambda: setattr(ONEDNN, "fp32_precision", "bf16"),
    "oneDNN tf32": lambda: setattr(ONEDNN, "fp32_precision", "tf32"),
}


def to_tf32(values):
    if values.dtype == torch.complex64:
        return torch.view_as_complex(to_tf32(torch.view_as_real(values.resolve_conj())))
    if values.dtype != torch.float32 or values.is_mkldnn:
        return values
    return ((values.resolve_neg().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


class EmulatedTF32(TorchDispatchMode):
    """Rounds while a setting allows it or, if `forced`, always."""

    def __init__(self, forced=False):
        super().__init__()
        self.forced = forced

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        product = operator.overloadpacket.__name__ in PRODUCTS
        if product and (self.forced or {CUDA.fp32_precision, ONEDNN.fp32_precision} & {"tf32", "bf16"}):
            args = tree_map_only(torch.Tensor, to_tf32, args)
        return operator(*args, **(kwargs or {}))


def forget():
    precision._forced.clear()
    table._onednn_works.cache_clear()
    vars(table._last).clear()


@pytest.fixture(autouse=True)
def _default_settings():
    forget()
    yield
    forget()
    torch.set_float32_matmul_precision("highest")
    torch.backends.fp32_precision = CUDA.fp32_precision = ONEDNN.fp32_precision = "none"


def settings():
    def read(getter):
        try:
            return getter()
        except RuntimeError:  # PyTorch refuses to read an older setting that a newer one contradicts
            return "mixed"

    older = read(torch.get_float32_matmul_precision), read(lambda: CUDA.allow_tf32)
    return *older, CUDA.fp32_precision, ONEDNN.fp32_precision, torch.backends.fp32_precision


@contextmanager
def reduced(how):
    if how == "autocast":
        with torch.autocast("cpu"):
            yield
            assert torch.is_autocast_enabled("cpu")
        return
    SETTINGS.get(how, forget)()
    before = settings()
    with EmulatedTF32(forced=how == "forced"):
        yield
    assert settings() == before


def near_far():
    return small(power_control=0.0, snr_db=15.0).sample(2)


@pytest.mark.parametrize("how", [*SETTINGS, "forced", "autocast"])
def test_the_kernel_is_exact_under_every_setting_and_leaves_nothing_behind(how):
    scene = near_far()
    gamma = scene.observation.gains * scene.active[:, None]
    expected = Likelihood(scene.observation)(gamma)
    forget()
    with reduced(how):
        assert precision.rounds_factors(lambda a, b: (a @ b).float())
        during = Likelihood(scene.observation)(gamma)
    tolerance = 1e-2 if how == "forced" else 0  # float64 products round in another way
    for statistics in (during, Likelihood(scene.observation)(gamma)):
        torch.testing.assert_close(statistics, expected, rtol=tolerance, atol=0)


@pytest.mark.parametrize("name", RUNNABLE)
def test_every_detector_ignores_tf32_and_autocast(name):
    scene, detector = near_far(), make(name, **{} if name == "genie" else {"iterations": 2})
    expected = run(detector, scene).scores
    with reduced("high"), reduced("autocast"):
        assert torch.equal(run(detector, scene).scores, expected)


@pytest.mark.parametrize("name", ["cad_bayes", "amp_central", "unrolled_net"])
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_detectors_multiply_in_float64_where_the_environment_forces_tf32(name, mode):
    scene, detector = small().sample(1), make(name, iterations=2)
    expected = run(detector, scene).scores
    with reduced("forced"), mode():
        torch.testing.assert_close(detector(scene.observation).scores, expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("how", ["high", "forced", "autocast"])
def test_a_seed_keeps_its_scenes(how):
    scenarios = small(), unsourced(aps=1, antennas=2)
    expected = [each.sample(1).observation.y for each in scenarios]
    with reduced(how):
        torch.testing.assert_close([each.sample(1).observation.y for each in scenarios], expected, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("how", ["high", "forced", "autocast"])
@pytest.mark.parametrize("packed_bytes", [0, 2**30])
def test_a_backward_pass_outside_our_call_is_exact(how, packed_bytes, monkeypatch):
    monkeypatch.setattr(kernel, "PACKED_BYTES", packed_bytes)
    scene = near_far()
    gamma = (scene.observation.gains * scene.active[:, None] + 0.01).requires_grad_()
    loss = sum(each.log().sum() for each in Likelihood(scene.observation)(gamma))
    (expected,) = torch.autograd.grad(loss, gamma, retain_graph=True)
    monkeypatch.setattr(torch.backends.mkldnn, "enabled", how != "forced")  # a table does not outlive an environment
    with reduced(how):
        (gradient,) = torch.autograd.grad(loss, gamma)
    assert (gradient - expected).norm() <= (1e-3 if how == "forced" else 0) * expected.norm()


@pytest.mark.parametrize("recompute", [False, True])
def test_training_under_tf32_has_the_same_loss_and_nearly_the_same_gradient(recompute):
    scene, detector = near_far(), make("unrolled_net", iterations=2, activation_checkpointing=recompute)

    def step():
        loss = detection_loss(detector.requires_grad_(), scene)
        gradients = torch.autograd.grad(loss, list(detector.parameters()), materialize_grads=True)
        return loss, torch.cat([each.flatten() for each in gradients])

    expected_loss, expected = step()
    with reduced("high"):
        loss, gradient = step()
    assert loss == expected_loss
    assert (gradient - expected).norm() < 2e-3 * expected.norm()  # the small networks' backward pass is in TF32


def test_the_caller_has_its_own_settings_between_iterations_and_after_an_error():
    observation = small().sample(1).observation
    with reduced("high"), reduced("autocast"):
        for _ in cadtorch.CAD(iterations=2).iterate(observation):
            assert CUDA.allow_tf32
            assert torch.is_autocast_enabled("cpu")
        with pytest.raises(cadtorch.InputError):
            cadtorch.CAD(neighbors=2)(remade(observation, ap_positions=None))


def test_backends_go_on_following_the_general_setting():
    SETTINGS["all backends"]()
    small().sample(1)
    torch.backends.fp32_precision = "ieee"
    assert CUDA.fp32_precision == ONEDNN.fp32_precision == "ieee"


def test_a_call_that_ends_does_not_turn_tf32_on_for_another_thread():
    entered, first_left, seen = threading.Event(), threading.Event(), []

    @precision.full_precision
    def second():
        entered.set()
        assert first_left.wait(60)
        seen.append(CUDA.allow_tf32)

    @precision.full_precision
    def first():
        thread.start()
        assert entered.wait(60)

    thread = threading.Thread(target=second)
    SETTINGS["high"]()
    first()
    first_left.set()
    thread.join()
    assert seen == [False]
    assert torch.get_float32_matmul_precision() == "high"


def test_onednn_is_left_alone_once_it_is_switched_off(monkeypatch):
    class NoOneDNN(TorchDispatchMode):
        def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
            assert operator.namespace != "mkldnn"
            return operator(*args, **(kwargs or {}))

    observation = small().sample(1).observation
    earlier = Likelihood(observation)
    expected = earlier(earlier.start())
    monkeypatch.setattr(torch.backends.mkldnn, "enabled", False)
    with NoOneDNN():
        for likelihood in (earlier, Likelihood(observation)):
            torch.testing.assert_close(likelihood(likelihood.start()), expected, rtol=1e-3, atol=0)
