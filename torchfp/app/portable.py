"""A run's config in a form that means the same from any working folder."""

from __future__ import annotations

import os
import re
import sys
import types
import typing
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from torchfp.app.binding import SEQUENCES, TARGET, declared_types
from torchfp.app.errors import is_installed


def portable(config: Mapping[str, Any]) -> dict[str, Any]:
    """With whole paths, and with the folders of the user's own `_target_`s under `python_path`."""
    whole = _with_whole_paths(config, Any)
    folders = [*map(_whole, config.get("python_path", ())), *_module_folders(config)]
    return whole | {"python_path": list(dict.fromkeys(folders))}


def without_interpolation(value: Any) -> Any:
    """A resolved config with its `${` escaped, so that a user's text is not resolved again when it is read."""
    if isinstance(value, Mapping):
        return {name: without_interpolation(each) for name, each in value.items()}
    if isinstance(value, list):
        return [without_interpolation(each) for each in value]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value


def _with_whole_paths(value: Any, kind: Any) -> Any:
    options = _options(kind)
    if isinstance(value, Mapping):
        kinds = _kinds_of_keys(value)
        return {name: _with_whole_paths(each, kinds.get(name, Any)) for name, each in value.items()}
    if isinstance(value, list):
        entry = next((typing.get_args(each)[0] for each in options if _is_typed_list(each)), Any)
        return [_with_whole_paths(each, entry) for each in value]
    if type(value) not in (str, int) or Path not in options:
        return value
    if isinstance(value, int):
        return value if int in options or float in options else _whole(value)
    # Where a key takes text too, a value that names no file is meant as it is.
    takes_text = any(each is str or typing.get_origin(each) is typing.Literal for each in options)
    return value if takes_text and not os.path.exists(value) else _whole(value)


def _kinds_of_keys(node: Mapping[str, Any]) -> dict[str, Any]:
    try:
        return declared_types(node) if TARGET in node else {}
    except (ValueError, TypeError):  # a group that is only recorded need not name anything real
        return {}


def _options(kind: Any) -> tuple[Any, ...]:
    return typing.get_args(kind) if typing.get_origin(kind) in (typing.Union, types.UnionType) else (kind,)


def _is_typed_list(kind: Any) -> bool:
    return typing.get_origin(kind) in SEQUENCES and bool(typing.get_args(kind))


def _whole(path: object) -> str:
    return str(Path(str(path)).expanduser().absolute())


def _module_folders(node: Any) -> Iterator[str]:
    if isinstance(node, Mapping):
        module = sys.modules.get(re.split("[.:]", str(node.get(TARGET, "")))[0])
        # A package has folders and a module has a file. Either lies in the folder to import from.
        for place in getattr(module, "__path__", None) or filter(None, [getattr(module, "__file__", None)]):
            if not is_installed(Path(place)):
                yield str(Path(place).absolute().parent)
    for each in node.values() if isinstance(node, Mapping) else node if isinstance(node, list) else ():
        yield from _module_folders(each)
