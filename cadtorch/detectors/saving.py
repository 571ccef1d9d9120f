"""Any detector to a file and back. A file names its class, but only the caller can supply a class of their own."""

import dataclasses
import inspect
import json
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar, overload

import numpy as np
from torch import Tensor
from torch.nn.parameter import is_lazy

from cadtorch._core.errors import InputError, check_choice
from cadtorch._engine.network.fronthaul import Fronthaul
from cadtorch._engine.runtime.algorithm import is_built_in
from cadtorch._engine.runtime.wrappers import bare, named_for, plainly_named
from cadtorch.detectors.arguments import construct, own_parameters
from cadtorch.detectors.base import Detector
from cadtorch.detectors.registry import DETECTORS, entry_of, name_of
from cadtorch.detectors.weights import Weights, read_weights, write_weights

D = TypeVar("D", bound=Detector)
_SCALARS = (Path, np.integer, np.floating, np.bool_)


def _is_plain(value: Any) -> bool:
    if type(value) in (list, tuple):
        return all(map(_is_plain, value))
    if type(value) is dict:
        return all(type(key) is str and _is_plain(each) for key, each in value.items())
    return type(value) in (bool, int, float, str, type(None)) or isinstance(value, _SCALARS)


def _as_json(value: Any) -> Any:
    return json.loads(json.dumps(value, default=lambda each: str(each) if isinstance(each, Path) else each.item()))


def _inherited(kind: type[Detector]) -> list[str]:
    """The settings of the class's nearest built-in parent, unless a constructor of its own gives them a new meaning."""
    parent: Any = next(each for each in kind.__mro__ if is_built_in(each))
    constructor = next(each for each in kind.__mro__ if "__init__" in vars(each))
    redefined = {} if "__dataclass_fields__" in vars(constructor) else own_parameters(kind)
    return [field.name for field in dataclasses.fields(parent) if field.init and field.name not in redefined]


def _arguments(detector: Detector) -> dict[str, Any]:
    """What builds this detector again: its own arguments as they were given, and inherited settings as they are."""
    kind, (positional, keywords) = type(detector), vars(detector)["constructor_call"]
    own = own_parameters(kind)
    in_order = [name for name, each in own.items() if each.kind is inspect.Parameter.POSITIONAL_OR_KEYWORD]
    if len(positional) > len(in_order):
        raise InputError(f"{kind.__name__} cannot be saved, as it takes *arguments. Give each argument a name.")
    defaults = {name: each.default for name, each in own.items() if _is_plain(each.default)}
    inherited = {name: getattr(detector, name) for name in _inherited(kind)}
    arguments = defaults | dict(zip(in_order, positional, strict=False)) | keywords | inherited
    arguments["fronthaul"] = dataclasses.asdict(detector.fronthaul)
    return {key: value for key, value in arguments.items() if key not in kind.weight_sources}


def weights_of(detector: Detector) -> Weights:
    """All that a file needs to give the same scores again."""
    arguments = _arguments(detector)
    settings = {key: _as_json(value) for key, value in arguments.items() if _is_plain(value)}
    unstored = tuple(key for key in arguments if key not in settings)
    return Weights(
        name_of(type(detector)), settings, plainly_named(detector.state_dict()), unstored, detector.trained_on
    )


def _other_class(kind: type[Detector], weights: Weights, file: str | Path) -> InputError:
    return InputError(f"{file} holds {weights.detector}, not {name_of(kind)}. Use detector={weights.detector}.")


def _learned_parent(kind: type[Detector]) -> str | None:
    """The name of the built-in network that the class extends, whose weights it can start from."""
    return next((name_of(each) for each in kind.__mro__ if each in DETECTORS.values() and entry_of(each).learned), None)


def _check_class(kind: type[Detector], weights: Weights, file: str | Path) -> None:
    """Users' classes are told apart by name, so that one may move from a script or a notebook into a module."""
    stored, wanted = weights.detector, name_of(kind)
    if stored in (wanted, _learned_parent(kind)):
        return
    (old_module, _, old_name), (module, _, name) = stored.rpartition("."), wanted.rpartition(".")
    if not (old_module and module and old_name == name):
        raise _other_class(kind, weights, file)
    if "__main__" not in (old_module, module):
        warnings.warn(f"{file} holds {stored}. It is loaded into {wanted}, which has the same name.", stacklevel=4)


def _keep_precision(detector: Detector, tensors: Mapping[str, Tensor]) -> None:
    """A detector that was saved after `.double()` comes back in float64."""
    tensors = named_for(detector, tensors)
    for name, own in detector.state_dict(keep_vars=True).items():
        if isinstance(own, Tensor) and not is_lazy(own) and name in tensors and own.dtype != tensors[name].dtype:
            own.data = own.data.to(tensors[name].dtype)


def restore(
    kind: type[Detector],
    file: str | Path,
    settings: Mapping[str, Any],
    offered: Mapping[str, Any] | None = None,
    *,
    partly: bool = False,
) -> Detector:
    """The file's detector, frozen only where its constructor does that.

    Args:
        settings: arguments in place of the stored ones.
        offered: the same, but the class need not take them.
        partly: let a subclass start from the weights of its built-in parent, though it has more.
    """
    weights, offered = read_weights(file), dict(offered or {})
    _check_class(kind, weights, file)
    if lacking := [key for key in weights.unstored if key not in settings]:
        raise InputError(
            f"{file} could not store the argument {lacking[0]}, which is no plain value. Give it again: "
            f"load_detector(path, {kind.__name__}, {lacking[0]}=...)."
        )
    stored = weights.settings_for(kind) if "sparsity" in _inherited(kind) else weights.settings
    stored = {key: Fronthaul(**value) if key == "fronthaul" else value for key, value in stored.items()}
    stored = {key: value for key, value in stored.items() if key not in settings and key not in offered}
    inherited = {key: stored.pop(key) for key in _inherited(kind) if key in stored}
    if kind.weight_sources and is_built_in(kind):
        return construct(kind, {**settings, "checkpoint": file}, inherited | offered)
    settings = {key: value for key, value in settings.items() if key not in kind.weight_sources}
    detector = construct(kind, {**stored, **settings}, inherited | offered | dict(kind.weight_sources))
    vars(detector).update(inherited)
    _keep_precision(detector, weights.tensors)
    of_parent = weights.detector == _learned_parent(kind) != name_of(kind)
    if of_parent and not partly and plainly_named(detector.state_dict()).keys() - weights.tensors.keys():
        raise _other_class(kind, weights, file)
    detector.load_weights(weights, file, partly=of_parent)
    return detector


def save_detector(detector: Detector, path: str | Path) -> None:
    """Write a detector's weights and its constructor's arguments, for `load_detector` or `detector.checkpoint=`.

    A name that ends in .safetensors gives that kind of file, and any other one PyTorch's own.
    """
    detector = bare(detector)
    if not isinstance(detector, Detector):
        raise InputError(f"save_detector takes a cadtorch.Detector and a path, not a {type(detector).__name__}.")
    weights, path = weights_of(detector), Path(path).expanduser()
    if any(map(is_lazy, weights.tensors.values())):
        raise InputError(f"{type(detector).__name__} has lazy parameters with no values yet. Run it once, then save.")
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file, such as {path / 'detector.safetensors'}.")
    path.parent.mkdir(parents=True, exist_ok=True)
    write_weights(weights, path)


@overload
def load_detector(checkpoint: str | Path, kind: None = None, **settings: Any) -> Detector: ...
@overload
def load_detector(checkpoint: str | Path, kind: type[D], **settings: Any) -> D: ...
def load_detector(checkpoint: str | Path, kind: type[Detector] | None = None, **settings: Any) -> Detector:
    """Rebuild a detector from a file of train.py or `save_detector`. It is frozen, and in eval mode.

    Args:
        checkpoint: the file.
        kind: your own class. A built-in detector needs none.
        settings: arguments in place of the stored ones, such as `neighbors`.
    """
    if kind is None:
        name = read_weights(checkpoint).detector
        if "." in name:
            raise InputError(
                f"{checkpoint} holds {name}, and a file never causes an import. Give the class: "
                f"load_detector(path, {name.rpartition('.')[2]})."
            )
        check_choice(f"The detector in {checkpoint}", name, DETECTORS)
        kind = DETECTORS[name]
    elif not (isinstance(kind, type) and issubclass(kind, Detector)):
        raise InputError(f"load_detector takes a subclass of cadtorch.Detector after the path, not {kind!r:.60}.")
    return restore(kind, checkpoint, settings).requires_grad_(False).eval()
