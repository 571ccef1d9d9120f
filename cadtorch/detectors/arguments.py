"""A detector class's arguments, read from its constructor, whether it is a dataclass or not."""

import dataclasses
import inspect
import sys
from collections.abc import Collection, Iterator, Mapping
from inspect import Parameter
from pathlib import Path
from types import SimpleNamespace
from typing import Annotated, Any, get_args, get_origin, get_type_hints

from cadtorch._core.errors import InputError, suggest
from cadtorch.detectors.base import Detector

_NAMED = (Parameter.POSITIONAL_OR_KEYWORD, Parameter.KEYWORD_ONLY)
_TYPE_OF_DEFAULT = {bool: bool, int: float, float: float, str: str, list: list[Any], tuple: tuple}
"""With no annotation, a default of 1 does not show that 0.5 is wrong."""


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


def default_of(kind: Any, parameter: Parameter) -> Any:
    """A parameter's default, or `Parameter.empty`."""
    if type(parameter.default).__module__ == dataclasses.__name__:  # the mark of a field with a factory
        return kind.__dataclass_fields__[parameter.name].default_factory()
    return parameter.default


def type_of(kind: type, parameter: Parameter) -> Any:
    """A parameter's annotation, or what its default shows of its type."""
    hint = parameter.annotation
    if isinstance(hint, str):  # from __future__ import annotations
        try:
            hint = get_type_hints(SimpleNamespace(__annotations__={"": hint}), vars(sys.modules[kind.__module__]))[""]
        except (NameError, AttributeError, TypeError):  # a name that only a type checker imports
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


def _called(kind: type[Detector], keywords: dict[str, Any], needed: Collection[str]) -> Detector:
    """Only a call shows what a constructor does with its `**options`, such as passing one of them itself."""
    try:
        return kind(**keywords)
    except TypeError as error:
        key = next((key for key in keywords if f"argument '{key}'" in str(error)), None)
        if key is None or "__init__() got" not in str(error):
            raise
        if key in needed and "unexpected" in str(error):
            raise InputError(f"{kind.__name__} has no argument {key}. {suggest(key, parameters_of(kind))}") from None
        if key in needed:
            raise InputError(f"{kind.__name__} sets {key} itself, so it cannot be given.") from None
    return _called(kind, {name: value for name, value in keywords.items() if name != key}, needed)


def construct(kind: type[Detector], arguments: Mapping[str, Any], offered: Mapping[str, Any]) -> Detector:
    """Call the class. It need not take the `offered` arguments: it may lack them, or set them itself.

    The options of every detector that its constructor lacks are set afterwards.
    """
    accepted = _accepted(kind)
    later = {key: value for key, value in arguments.items() if key in parameters_of(kind).keys() - accepted}
    keywords = {key: value for key, value in offered.items() if key in accepted}
    keywords |= {key: value for key, value in arguments.items() if key not in later}
    for key, parameter in accepted.items():
        if key in keywords:
            keywords[key] = _typed(keywords[key], type_of(kind, parameter))
        elif parameter.default is Parameter.empty and key in own_parameters(kind):
            raise InputError(f"{kind.__name__} needs the argument {key}, which has no default. Give detector.{key}.")
    detector = _called(kind, keywords, arguments)
    vars(detector).update(later)
    Detector.__post_init__(detector)
    return detector
