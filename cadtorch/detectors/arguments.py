"""A detector class's arguments, read from its constructor, whether it is a dataclass or not."""

import dataclasses
import inspect
import re
import sys
from collections.abc import Iterator, Mapping
from inspect import Parameter
from pathlib import Path
from typing import Annotated, Any, get_args, get_origin

from cadtorch.core.errors import InputError, suggest
from cadtorch.detectors.base import Detector

_NAMED = (Parameter.POSITIONAL_OR_KEYWORD, Parameter.KEYWORD_ONLY)
_GIVEN_TWICE = re.compile(r"got multiple values for keyword argument '(\w+)'")
_TYPE_OF_DEFAULT = {bool: bool, int: float, float: float, str: str, list: list[Any], tuple: tuple}
"""With no annotation, a default of 1 does not show that 0.5 is wrong."""


def is_built_in(kind: type) -> bool:
    """Whether this package defines the class."""
    return kind.__module__.partition(".")[0] == "cadtorch"


def _constructors(kind: type) -> Iterator[list[Parameter]]:
    """The named parameters of `__init__`, and then of each parent's that `**options` reaches."""
    for parent in kind.__mro__:
        if "__init__" in vars(parent):
            parameters = list(inspect.signature(vars(parent)["__init__"]).parameters.values())[1:]
            yield [each for each in parameters if each.kind in _NAMED]
            if parent is Detector or all(each.kind is not Parameter.VAR_KEYWORD for each in parameters):
                return


def own_parameters(kind: type) -> dict[str, Parameter]:
    """Those that the class's `__init__` names itself."""
    return {each.name: each for each in next(_constructors(kind))}


def _accepted(kind: type) -> dict[str, Parameter]:
    found: dict[str, Parameter] = {}
    for parameters in _constructors(kind):
        found |= {each.name: each for each in parameters if each.name not in found}
    return found


def parameters_of(kind: type) -> dict[str, Parameter]:
    """What the constructor takes, and the options that every detector has."""
    accepted = _accepted(kind)
    return accepted | {name: each for name, each in own_parameters(Detector).items() if name not in accepted}


def default_of(kind: type, parameter: Parameter) -> Any:
    """A parameter's default, or `Parameter.empty`."""
    field = getattr(kind, "__dataclass_fields__", {}).get(parameter.name)
    from_factory = field and type(parameter.default).__module__ == dataclasses.__name__
    return field.default_factory() if from_factory else parameter.default


def type_of(kind: type, parameter: Parameter) -> Any:
    """A parameter's annotation, or what its default shows of its type."""
    hint = parameter.annotation
    if isinstance(hint, str):  # from __future__ import annotations
        try:
            hint = eval(hint, dict(vars(sys.modules[kind.__module__])))
        except Exception:  # a name that only a type checker imports
            hint = Parameter.empty
    if hint is Parameter.empty:
        return _TYPE_OF_DEFAULT.get(type(parameter.default), Any)
    if isinstance(hint, dataclasses.InitVar):
        return hint.type
    return get_args(hint)[0] if get_origin(hint) is Annotated else hint


def _typed(value: Any, hint: Any) -> Any:
    """Configs and files know no tuples and no paths."""
    kinds = [get_origin(each) or each for each in (hint, *get_args(hint))]
    if isinstance(value, list) and tuple in kinds and list not in kinds:
        return tuple(value)
    return Path(value) if isinstance(value, str) and Path in kinds and str not in kinds else value


def construct(kind: type[Detector], arguments: Mapping[str, Any], offered: Mapping[str, Any]) -> Detector:
    """Call the class. It need not take the `offered` arguments: it may lack them, or set them itself.

    The options of every detector that its constructor lacks are set afterwards.
    """
    name, accepted, known = kind.__name__, _accepted(kind), parameters_of(kind)
    if unknown := arguments.keys() - known.keys():
        raise InputError(f"{name} has no argument {min(unknown)}. {suggest(min(unknown), known)}")
    given = {key: value for key, value in offered.items() if key in accepted} | dict(arguments)
    for key, parameter in own_parameters(kind).items():
        if parameter.default is Parameter.empty and key not in given:
            raise InputError(f"{name} needs the argument {key}, which has no default. Give detector.{key}.")
    keywords = {key: _typed(value, type_of(kind, known[key])) for key, value in given.items() if key in accepted}
    while True:
        try:
            detector = kind(**keywords)
            break
        except TypeError as error:
            twice = _GIVEN_TWICE.search(str(error))
            if not twice or twice[1] not in keywords:
                raise
            if twice[1] in arguments:
                raise InputError(f"{name} sets {twice[1]} itself, so it cannot be given.") from error
            del keywords[twice[1]]
    vars(detector).update({key: value for key, value in arguments.items() if key not in accepted})
    Detector.__post_init__(detector)
    return detector
