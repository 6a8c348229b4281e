"""From a config to objects. The signature of a `_target_` decides which keys exist, and pydantic checks their values.

Each function returns what it built together with its config in a form to store: with the defaults of a dataclass
written out, and with absolute paths, so that it means the same in any working folder.
"""

import contextlib
import dataclasses
import inspect
import os
import pkgutil
import re
import sys
import types
import typing
from collections import abc
from pathlib import Path
from typing import Any

import pydantic

import torchfp as fp
from torchfp.app.hints import suggest

TARGET = "_target_"
# What a value must be, by the name of pydantic's error or by its first word.
_EXPECTED = {
    "bool": "true or false",
    "int": "a whole number",
    "float": "a number",
    "finite": "a finite number",
    "string": "text",
    "path": "a path",
    "list": "a list",
    "callable": "a group of keys",
    "greater_than": "above {gt:g}",
    "greater_than_equal": "at least {ge:g}",
    "less_than_equal": "at most {le}",
}


def instantiate(node: Any, key: str) -> tuple[Any, dict[str, Any]]:
    """Call the `_target_` of the config group `node`, which messages call `key`, with the group's other keys."""
    if not isinstance(node, dict) or TARGET not in node:
        raise ValueError(f"{key} needs a {TARGET}: choose one with {key}=NAME, or add it to the YAML file")
    try:
        target = pkgutil.resolve_name(str(node[TARGET]))
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f"{key}.{TARGET}: cannot import {node[TARGET]}: {error}") from error
    if not callable(target):
        raise TypeError(f"{key}.{TARGET} must name a class or a function, got {node[TARGET]}")
    return bind(target, node, key)


def bind(target: Any, node: dict[str, Any], key: str = "") -> tuple[Any, dict[str, Any]]:
    """Call `target(**node)`, after checking the names and the values. Errors name the key at fault."""
    prefix, stored, arguments = key and f"{key}.", dict(node), {}
    everything = inspect.signature(target).parameters.values()
    parameters = {each.name: each for each in everything if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)}
    for name, value in node.items():
        if name in parameters:
            kind = _annotation(target, parameters[name])
            argument, stored[name] = _resolved(value, _parts(kind), parameters[name].default, prefix + name)
            arguments[name] = _validated(argument, kind, prefix + name)
        elif name != TARGET and any(each.kind is each.VAR_KEYWORD for each in everything):
            arguments[name], stored[name] = _resolved(value, [], None, prefix + name)
        elif name != TARGET:
            raise ValueError(f"there is no key {prefix}{name}; {suggest(str(name), parameters)}")
    for name, parameter in parameters.items():
        if parameter.default is parameter.empty and name not in node:
            raise ValueError(f"{prefix}{name} is required: add {prefix}{name}=...")
        if dataclasses.is_dataclass(target) and type(parameter.default) in (bool, int, float, str, type(None)):
            stored.setdefault(name, parameter.default)
        elif dataclasses.is_dataclass(target) and isinstance(parameter.default, fp.PowerDecay):
            stored.setdefault(name, dataclasses.asdict(parameter.default))
    try:
        return target(**arguments), stored
    except (ValueError, TypeError) as error:
        names_its_key = re.split(r"[ .]", str(error))[0] in parameters
        raise ValueError(f"{prefix}{error}" if names_its_key or not key else f"{key}: {error}") from error


def _annotation(target: Any, parameter: inspect.Parameter) -> Any:
    """The parameter's type. Each is evaluated alone, since another may be imported only for type checkers."""
    if parameter.annotation is parameter.empty:
        return float if type(parameter.default) is float else Any
    holder = types.SimpleNamespace(__annotations__={"value": parameter.annotation})
    for owner in getattr(target, "__mro__", [target]):
        with contextlib.suppress(NameError, KeyError):
            kind = typing.get_type_hints(holder, vars(sys.modules[owner.__module__]), include_extras=True)["value"]
            return kind.type if isinstance(kind, dataclasses.InitVar) else kind
    return Any


def _parts(kind: Any) -> list[Any]:
    """All types that occur in an annotation: `list[int] | None` has list, int and NoneType among them."""
    return [typing.get_origin(kind) or kind, *(part for each in typing.get_args(kind) for part in _parts(each))]


def _resolved(value: Any, kinds: list[Any], default: Any, key: str) -> tuple[Any, Any]:
    """The value with its groups of keys built and its paths expanded; and the value to store."""
    if isinstance(value, list):
        pairs = [_resolved(each, kinds, None, f"{key}.{i}") for i, each in enumerate(value)]
        return [built for built, _ in pairs], [stored for _, stored in pairs]
    if isinstance(value, dict):
        if TARGET in value:
            return instantiate(value, key)
        if dataclasses.is_dataclass(default):  # a schedule's scale can be set without its exponent
            return bind(type(default), dataclasses.asdict(default) | value, key)  # type: ignore[arg-type]
        classes = [*filter(dataclasses.is_dataclass, kinds), *[fp.PowerDecay] * ([int] in kinds)]
        if classes and not {dict, abc.Mapping} & set(filter(inspect.isclass, kinds)):
            return bind(classes[0], value, key)
        named = {name: _resolved(each, [], None, f"{key}.{name}") for name, each in value.items()}
        return {name: named[name][0] for name in named}, {name: named[name][1] for name in named}
    # Where a key takes text too, only the name of a file that exists is a path. A folder may be called 2024.
    is_text = isinstance(value, str) and (os.path.exists(value) or not (str in kinds or typing.Literal in kinds))
    if Path in kinds and (is_text or (type(value) is int and not (int in kinds or float in kinds))):
        path = Path(str(value)).expanduser()
        return path, str(path.absolute())
    return value, value


def _validated(value: Any, kind: Any, key: str) -> Any:
    """The value in the annotated type, so that 1e5 is a count. Classes that pydantic does not know go unchecked."""
    try:
        adapter = pydantic.TypeAdapter(kind, config=pydantic.ConfigDict(arbitrary_types_allowed=True))
        return adapter.validate_python(value, strict=isinstance(value, bool))  # true is no count
    except pydantic.ValidationError as error:
        faults = error.errors()
    except Exception:  # an annotation for which pydantic has no schema
        return value
    if any(fault["type"] == "is_instance_of" for fault in faults):
        return value
    expected = [*map(_expectation, faults), *["null"] * (type(None) in typing.get_args(kind))]
    raise TypeError(f"{key} must be {' or '.join(dict.fromkeys(expected))}, got {value!r}")


def _expectation(fault: Any) -> str:
    phrase = _EXPECTED.get(fault["type"]) or _EXPECTED.get(fault["type"].partition("_")[0])
    text = phrase.format_map(fault.get("ctx", {})) if phrase else fault["msg"].removeprefix("Input should be ")
    return f"a list, each entry {text}" if any(isinstance(place, int) for place in fault["loc"]) else text
