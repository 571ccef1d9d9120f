"""The real-valued parts of an iteration, compiled into a few kernels for those who ask.

Compiling takes longer than a short run, and so is never done unasked.
"""

import functools
import os
import warnings
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from cadtorch.core.errors import check_choice

_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")

VARIABLE = "CADTORCH_COMPILE"
"""The environment variable that asks for it, with the value 1."""
_failed: set[str] = set()
"""The types of device for which the compiler has failed."""


def _is_asked_for() -> bool:
    value = os.environ.get(VARIABLE) or "0"
    check_choice(VARIABLE, value, ("0", "1"))
    return value == "1"


@functools.cache
def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Anew for each set of sizes: on a CPU, code that takes any size is slower than not compiling."""
    return torch.compile(function, dynamic=False)


def _plain_device(arguments: object) -> str | None:
    """The type of device that holds these tensors, unless they have no values or a derivative may be asked of them."""
    tensors = [each for each in tree_leaves(arguments) if isinstance(each, Tensor)]
    followed = torch._C._are_functorch_transforms_active() or any(each.requires_grad for each in tensors)
    return None if followed or tensors[0].is_meta else tensors[0].device.type


def fused(function: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
    """Run `function` through `torch.compile` if that is asked for and works. It must not change its arguments.

    Where gradients flow it stays eager, since compiled code has no second derivatives.
    """

    @functools.wraps(function)
    def dispatch(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Returned:
        if _is_asked_for() and (device := _plain_device((arguments, keywords))) and device not in _failed:
            compiled = _compiled(function)
            try:
                return cast(_Returned, compiled(*arguments, **keywords))
            except torch._dynamo.exc.TorchDynamoException as error:
                _failed.add(device)
                cause = " ".join(str(error).split("\n\n")[0].split())
                warnings.warn(f"{VARIABLE} has no effect, as compiling failed: {cause}", stacklevel=2)
        return function(*arguments, **keywords)

    return dispatch
