"""Hands the stages of a layer to `torch.compile`, which fuses their many small operators into a few kernels.

A stage is a pure function of real tensors, marked `@fused`. It is compiled only inside a module whose `compile` has
been called, since compiling takes longer than a short run.
"""

import functools
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar, cast

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from cadtorch._core.errors import check_choice

_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")
Options = dict[str, Any]
"""Arguments of `torch.compile`."""

VARIABLE = "CADTORCH_COMPILE"
"""With the value 1, this environment variable compiles every stage that runs without gradients."""
_MOST_VARIANTS = 32
"""Of one stage. Each detector, precision and kind of fault needs its own."""
_TOLERANCE = 0.02
"""How far a compiled result may lie from the eager one, as a share of its norm."""
_NEGLIGIBLE = 1e-4
_UNCHECKED = {"size_asserts": False, "assert_indirect_indexing": False}
"""Dynamo has checked the sizes already, and the indices are those of a checked graph."""

_options: ContextVar[Options | None] = ContextVar("compile_options", default=None)
_compiled: dict[tuple[Callable[..., Any], str], Callable[..., Any] | None] = {}
"""For each stage and its options; None once compiling has failed."""


class Compilable(nn.Module):
    """A module whose `compile` compiles its stages, and leaves the bookkeeping around them to Python."""

    compile_options: Options | None = None

    def compile(self, **options: Any) -> None:
        """Compile the layers when they first run. Any `options` go to `torch.compile`."""
        self.compile_options = options


@contextmanager
def compiling(options: Options | None) -> Iterator[None]:
    """Stages that run in here are compiled with these options. None changes nothing."""
    if options is None or torch.compiler.is_compiling():
        yield
        return
    token = _options.set(options)
    try:
        yield
    finally:
        _options.reset(token)


def is_transformed() -> bool:
    """Whether `torch.func`, forward-mode derivatives or an exporter are at work. They follow only plain operators."""
    if torch.compiler.is_exporting() or torch.jit.is_tracing():
        return True
    return torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0


def _wanted() -> Options | None:
    if torch.compiler.is_compiling() or is_transformed():
        return None
    if (options := _options.get()) is not None:
        return options
    value = os.environ.get(VARIABLE) or "0"
    check_choice(VARIABLE, value, ("0", "1"))
    return {} if value == "1" and not torch.is_grad_enabled() else None


def is_compiled() -> bool:
    """Whether a stage that is called now runs compiled."""
    return _wanted() is not None


def varying(count: int) -> int:
    """A stage's argument that changes from call to call, such as the round, marked so that one graph serves all."""
    if not is_compiled():
        return count
    from torch.fx.experimental.sym_node import DynamicInt  # which takes a second to import

    return cast(int, DynamicInt(count))


class _WrongResultError(RuntimeError):
    pass


def _agree(found: Tensor, expected: Tensor) -> bool:
    found, expected = (each.detach().double().nan_to_num(0, 0, 0) for each in (found, expected))
    return found.is_meta or bool((found - expected).norm() <= _TOLERANCE * expected.norm() + _NEGLIGIBLE)


def _recompute_mask(node: torch.fx.Node) -> None:
    """The backward pass finds its masks again. On a CPU, storing one takes many times as long."""
    if node.op == "call_function" and getattr(node.meta.get("val"), "dtype", None) == torch.bool:
        node.meta |= {"recompute": torch.utils.checkpoint.CheckpointPolicy.MUST_RECOMPUTE, "ac_graph_id": 0}


def _restore_index_add(node: torch.fx.Node) -> None:
    """Inductor turns it into an `index_put` that adds atomically, which on a CPU is slow and sums in any order."""
    index_add = torch.ops.aten.index_add.default
    was_index_add = str(node.meta.get("original_aten")) == str(index_add)  # the two objects differ, but not their names
    if was_index_add and node.target is torch.ops.aten.index_put.default and node.meta["val"].is_cpu:
        total, (*axes_before, index), values, _ = cast(tuple[Any, ...], node.args)
        node.target, node.args = index_add, (total, len(axes_before), index, values)


def _inductor(graph: Any, examples: list[Any]) -> Callable[..., Any]:
    from torch._inductor.custom_graph_pass import CustomGraphPass

    class SuitToCpu(CustomGraphPass):
        def __call__(self, graph: torch.fx.Graph) -> None:
            for node in graph.nodes:
                _recompute_mask(node)
                _restore_index_add(node)

        def uuid(self) -> str:
            return "masks recomputed, index_add kept"

    options = _UNCHECKED | {"joint_custom_post_pass": SuitToCpu()}
    with torch._functorch.config.patch(force_non_lazy_backward_lowering=True):  # so that any failure shows now
        return cast(Callable[..., Any], torch._inductor.compile(graph, examples, options))


def _checked(graph: Any, examples: list[Any]) -> Callable[..., Any]:
    """A backend for `torch.compile`: Inductor, whose first result must agree with the eager one."""
    compiled, is_first = _inductor(graph, examples), True

    def run(*inputs: Any) -> Any:
        nonlocal is_first
        found = compiled(*inputs)
        if is_first:
            with torch.no_grad():
                pairs = zip(tree_leaves(found), tree_leaves(graph(*inputs)), strict=True)
                if not all(_agree(*pair) for pair in pairs if isinstance(pair[0], Tensor)):
                    raise _WrongResultError("its first result disagreed with the eager one")
            is_first = False
        return found

    return run


def fused(stage: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
    """Run `stage` compiled if that is asked for and works, and otherwise as it is. It must not change its arguments."""

    @functools.wraps(stage)
    def dispatch(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Returned:
        if (options := _wanted()) is None:
            return stage(*arguments, **keywords)
        key = (stage, repr(options))
        if key not in _compiled:
            given: Options = {"recompile_limit": _MOST_VARIANTS, **(options or {"backend": _checked})}
            _compiled[key] = torch.compile(stage, **given)
        if (compiled := _compiled[key]) is not None:
            try:
                return cast(_Returned, compiled(*arguments, **keywords))
            except (torch._dynamo.exc.TorchDynamoException, _WrongResultError) as error:
                _compiled[key] = None
                cause = " ".join(str(error).split("\n\n")[0].split())
                warnings.warn(f"Compiling {stage.__name__} failed, so it runs eagerly: {cause}", stacklevel=2)
        return stage(*arguments, **keywords)

    return dispatch
