"""Records of tensors that `torch.func`, `torch.export` and `torch.compile` can look into."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.utils import _pytree

_Class = TypeVar("_Class", bound=type)
_Context = tuple[tuple[str, ...], tuple[tuple[str, Any], ...]]
"""The names of the attributes that hold tensors, and the other attributes with their values."""


def pytree(*constants: str) -> Callable[[_Class], _Class]:
    """Register a class as a pytree of its attributes. Those named `constants`, and those that are None, are no leaves.

    An instance is rebuilt without its `__init__`, so checks there do not run again.
    """

    def flatten(record: object) -> tuple[list[Any], _Context]:
        children = {name: value for name, value in vars(record).items() if value is not None and name not in constants}
        fixed = tuple(sorted((name, value) for name, value in vars(record).items() if name not in children))
        return [children[name] for name in sorted(children)], (tuple(sorted(children)), fixed)

    def flatten_with_keys(record: object) -> tuple[list[tuple[Any, Any]], _Context]:
        children, context = flatten(record)
        return list(zip(map(_pytree.GetAttrKey, context[0]), children, strict=True)), context

    def register(cls: _Class) -> _Class:
        def unflatten(children: Any, context: _Context) -> Any:
            record: Any = object.__new__(cls)
            vars(record).update(zip(context[0], children, strict=True), **dict(context[1]))
            return record

        _pytree.register_pytree_node(cls, flatten, unflatten, flatten_with_keys_fn=flatten_with_keys)
        return cls

    return register


class _Parts(NamedTuple):
    values: Tensor


def to_real(tree: Any) -> Any:
    """The tree with each complex tensor held as its real and imaginary parts, until `from_real` is called."""
    return _pytree.tree_map_only(
        Tensor, lambda each: _Parts(torch.view_as_real(each.resolve_conj())) if each.is_complex() else each, tree
    )


def from_real(tree: Any) -> Any:
    return _pytree.tree_map_only(
        _Parts, lambda each: torch.view_as_complex(each.values), tree, is_leaf=lambda each: isinstance(each, _Parts)
    )
