"""Pilots that differ by scene, as a detector sees them. They become a plain tensor once they cannot be misaligned."""

from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

_BROADCASTING = {
    *("matmul", "__matmul__", "__rmatmul__", "mul", "add", "sub", "div", "__rsub__", "__rdiv__"),
    *("linalg_solve", "linalg_solve_triangular", "linalg_lstsq", "cholesky_solve"),
}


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


def plain(tensor: Tensor) -> Tensor:
    return tensor.as_subclass(Tensor) if isinstance(tensor, PerScene) else tensor
