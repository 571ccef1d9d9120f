"""Two kinds of tensor that catch a user's slip. Each gives plain tensors back as soon as the slip cannot happen."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from cadtorch._core.errors import InputError

FROZEN = "Its weights are frozen, as loaded weights always are. Call requires_grad_() on the detector to train them."
_BROADCASTING = {
    *("matmul", "__matmul__", "__rmatmul__", "mul", "add", "sub", "div", "__rsub__", "__rdiv__"),
    *("linalg_solve", "linalg_solve_triangular", "linalg_lstsq", "cholesky_solve"),
}


def _plainly(function: Callable[..., Any], arguments: Any, keywords: Any) -> Any:
    with torch._C.DisableTorchFunctionSubclass():
        return function(*arguments, **keywords or {})


class PerScene(Tensor):
    """One matrix for each scene, [scenes, rows, columns]. Against [scenes, aps, ...] it lines up with the scenes.

    Plain broadcasting would line it up with the APs, and silently so where there are as many of both.
    """

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with torch._C.DisableTorchFunctionSubclass():
            tensors = [each for each in tree_leaves(args) if isinstance(each, Tensor)]
            if function.__name__ in _BROADCASTING and any(each.ndim == 4 for each in tensors):
                args = tree_map_only(cls, lambda each: each[:, None], args)
            result = function(*args, **kwargs or {})
            stays = isinstance(result, Tensor) and result.ndim == 3 and all(each.ndim <= 3 for each in tensors)
            return result.as_subclass(cls) if stays and (result.is_complex() or len(tensors) == 1) else result


class FromFrozen(Tensor):
    """What a frozen detector gave. A backward pass from it says why there is no gradient."""

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = function.__name__
        if name in ("backward", "grad") and not _plainly(lambda: tree_leaves(args)[0].requires_grad, (), None):
            raise NoGradientError(f"No gradient leads from this to the detector. {FROZEN}")
        if name in ("__repr__", "__reduce_ex__", "__deepcopy__", "__format__", "detach"):
            return function(_plainly(Tensor.as_subclass, (args[0], Tensor), None), *args[1:], **kwargs or {})
        result = _plainly(function, args, kwargs)
        stays = type(result) is Tensor and result.is_floating_point() and not result.requires_grad
        return result.as_subclass(cls) if stays and torch.is_grad_enabled() else result

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.detach().__reduce_ex__(protocol)


class NoGradientError(InputError, RuntimeError):
    """PyTorch raises a RuntimeError here."""


def plain(tensor: Tensor) -> Tensor:
    return tensor.as_subclass(Tensor) if isinstance(tensor, PerScene | FromFrozen) else tensor
