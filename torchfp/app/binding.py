"""From config to objects. The signature of a `_target_` decides which keys exist and what types they take."""

from __future__ import annotations

import collections.abc
import contextlib
import dataclasses
import enum
import inspect
import math
import pkgutil
import re
import sys
import types
import typing
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal

import torchfp as fp
from torchfp.app.hints import meaning_of_stray_key, suggest

TARGET = "_target_"
PLAIN_TYPES = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text",
    Path: "a path",
    type(None): "null",
}
SEQUENCES = (list, tuple, collections.abc.Sequence)
MAPPINGS = (dict, collections.abc.Mapping)


class _Mismatch(Exception):
    """A value is not of a type. The message says what the type takes."""


def instantiate(node: Any, key: str) -> Any:
    """Call the `_target_` of the config group at `key` with the group's other keys."""
    if not isinstance(node, Mapping) or TARGET not in node:
        raise ValueError(f"{key} needs a {TARGET}: choose one with {key}=NAME, or add it to the YAML file")
    return bind(_locate(node[TARGET], key), {name: node[name] for name in node if name != TARGET}, key)


def bind(target: Callable[..., Any], values: Mapping[str, Any], key: str = "") -> Any:
    """`target(**values)`, after checking the names and types. Errors name the key."""
    prefix = f"{key}." if key else ""
    everything = inspect.signature(target).parameters.values()
    parameters = {each.name: each for each in everything if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)}
    takes_any = any(each.kind is each.VAR_KEYWORD for each in everything)
    arguments = {}
    for name, value in values.items():
        if name not in parameters and not takes_any:
            advice = meaning_of_stray_key(key, str(name), value) or suggest(str(name), parameters)
            raise ValueError(f"there is no key {prefix}{name}; {advice}")
        parameter = parameters.get(name, inspect.Parameter("any", inspect.Parameter.KEYWORD_ONLY))
        try:
            arguments[name] = _convert(value, _annotation(target, parameter), f"{prefix}{name}", parameter.default)
        except _Mismatch as expected:
            raise TypeError(f"{prefix}{name} must be {expected}, got {value!r}") from None
    for name, parameter in parameters.items():
        if parameter.default is parameter.empty and name not in arguments:
            raise ValueError(f"{prefix}{name} is required: add {prefix}{name}=...")
    try:
        return target(**arguments)
    except (ValueError, TypeError) as error:
        names_its_key = re.split(r"[ .]", str(error))[0] in parameters
        raise ValueError(f"{prefix}{error}" if names_its_key or not key else f"{key}: {error}") from error


def with_defaults(node: Mapping[str, Any], built: object) -> dict[str, Any]:
    """The config of `built`, with the values that it took by default written out."""
    complete = dict(node)
    if dataclasses.is_dataclass(built):
        for name in (field.name for field in dataclasses.fields(built) if field.init):
            value, given = getattr(built, name), node.get(name, {})
            if isinstance(given, Mapping) and (isinstance(value, fp.PowerDecay) or given):
                complete[name] = with_defaults(given, value)
            elif name not in node and type(value) in (bool, int, float, str, type(None)):
                complete[name] = value
    return complete


def declared_types(node: Mapping[str, Any]) -> dict[str, Any]:
    """The annotation of each key that the `_target_` of a group takes."""
    target = _locate(node[TARGET], "")
    return {name: _annotation(target, each) for name, each in inspect.signature(target).parameters.items()}


def _locate(name: object, key: str) -> Callable[..., Any]:
    try:
        target = pkgutil.resolve_name(str(name))
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f"{key}.{TARGET}: cannot import {name}: {error}") from error
    if not callable(target):
        raise TypeError(f"{key}.{TARGET} must name a class or a function, got {name}")
    return target


def _annotation(target: Callable[..., Any], parameter: inspect.Parameter) -> Any:
    """One at a time, so that a name imported only for type checkers leaves the other keys typed."""
    annotation = parameter.annotation
    if annotation is parameter.empty:
        return float if type(parameter.default) is float else Any
    holder = types.SimpleNamespace(__annotations__={"value": annotation})
    for owner in getattr(target, "__mro__", [target]):
        with contextlib.suppress(NameError, KeyError):
            return typing.get_type_hints(holder, vars(sys.modules[owner.__module__]))["value"]
    return Any


def _convert(value: Any, kind: Any, key: str, default: Any = None) -> Any:
    origin, arguments = typing.get_origin(kind) or kind, typing.get_args(kind)
    if origin in (typing.Union, types.UnionType):
        expected = []
        for option in arguments:
            try:
                return _convert(value, option, key, default)
            except _Mismatch as mismatch:
                expected.append(str(mismatch))
        raise _Mismatch(" or ".join(dict.fromkeys(expected)))
    if origin in PLAIN_TYPES:
        return _convert_plain(value, origin)
    if origin is Literal or isinstance(origin, enum.EnumType):
        choices = {getattr(each, "value", each): each for each in arguments or kind}
        if isinstance(value, list | Mapping) or value not in choices:
            raise _Mismatch(f"one of {', '.join(map(str, choices))}")
        return choices[value]
    if origin in SEQUENCES:
        return _convert_sequence(value, origin, arguments, key)
    if isinstance(value, Mapping) and TARGET in value:
        return instantiate(value, key)
    if origin is collections.abc.Callable or origin is fp.PowerDecay:
        if arguments and arguments[0] != [int]:
            raise _Mismatch(f"a group with a {TARGET}")
        return _convert_dataclass(value, fp.PowerDecay, key, default)
    if isinstance(origin, type) and dataclasses.is_dataclass(origin):
        return _convert_dataclass(value, origin, key, default)
    if origin in MAPPINGS:
        if not isinstance(value, Mapping):
            raise _Mismatch("a group of keys")
        return {name: _convert(each, Any, f"{key}.{name}") for name, each in value.items()}
    if isinstance(value, Mapping) and isinstance(default, fp.PowerDecay):
        return _convert_dataclass(value, fp.PowerDecay, key, default)
    return value


def _convert_plain(value: Any, kind: type) -> Any:
    is_number = type(value) in (int, float) and not math.isnan(value)
    if kind is float and is_number:
        return float(value)
    if kind is int and is_number and math.isfinite(value) and value == int(value):
        return int(value)  # so that 1e5 is a count
    if kind is Path and type(value) in (str, int):
        return Path(str(value)).expanduser()
    if kind in (bool, str, type(None)) and type(value) is kind:
        return value
    raise _Mismatch(PLAIN_TYPES[kind])


def _convert_sequence(value: Any, origin: type, arguments: tuple[Any, ...], key: str) -> Any:
    fixed = origin is tuple and arguments and ... not in arguments
    if not isinstance(value, list) or (fixed and len(value) != len(arguments)):
        raise _Mismatch(f"a list of {len(arguments)}" if fixed else "a list")
    kinds = arguments if fixed else [arguments[0] if arguments else Any] * len(value)
    try:
        items = [_convert(item, kind, f"{key}.{i}") for i, (item, kind) in enumerate(zip(value, kinds, strict=True))]
    except _Mismatch as expected:
        raise _Mismatch(f"a list, each entry {expected}") from None
    return items if origin is list else tuple(items)


def _convert_dataclass(value: Any, kind: type, key: str, default: Any) -> Any:
    names = [field.name for field in dataclasses.fields(kind) if field.init]
    if not isinstance(value, Mapping):
        raise _Mismatch(f"{{{', '.join(names)}}}")
    kept = {name: getattr(default, name) for name in names} if isinstance(default, kind) else {}
    return bind(kind, {**kept, **value}, key)
