"""What the user probably meant by a key, a choice or a flag that does not exist."""

from __future__ import annotations

import difflib
import functools
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path, PurePath
from typing import Any

import yaml

GROUPS = ("solver", "problem")
SUBCOMMANDS = ("compare", "predict", "reproduce")
# How alike two keys must be, from 0 to 1. At difflib's usual 0.6, most words are like one of some eighty keys.
NEAR_MISS = 0.8
_PROBLEM_OF_SUFFIX = {
    ".py": "custom",
    **dict.fromkeys((".mps", ".qps", ".sif", ".npz", ".mat"), "file"),
    **dict.fromkeys((".csv", ".tsv", ".svm", ".svmlight", ".libsvm"), "svm"),
}


def config_folder() -> Path:
    """The folder of configs, which lies beside the package in a checkout, and inside it in a wheel."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def suggest(name: str, known: Iterable[str]) -> str:
    """The end of a message on an unknown `name`: the nearest of the `known` names, and all of them."""
    known = list(known)
    by_lower_case = {each.lower(): each for each in known}
    close = difflib.get_close_matches(name.lower(), by_lower_case, n=1)
    listing = f"choose from {', '.join(known)}" if known else "there are none"
    return f"did you mean {by_lower_case[close[0]]}? ({listing})" if close else listing


def nearest_key(name: str) -> str | None:
    """The key of conf/ that `name` misspells, or lacks the beginning of."""
    own = list(_keys(_load(config_folder() / "config.yaml")))
    keys = [*own, *GROUPS, "experiment"]
    for group in GROUPS:
        for path in sorted((config_folder() / group).glob("*.yaml")):
            keys += _keys(_load(path), f"{group}.")
    # Backwards, so that of two keys with one ending the top-level one stays.
    spellings = {spelling.lower(): key for key in reversed(keys) for spelling in (key, key.split(".", 1)[-1])}
    close = difflib.get_close_matches(name.lower().replace("-", "_"), spellings, n=1, cutoff=NEAR_MISS)
    # A word written out, such as tolerance, is too long to be like its key.
    close = close or [key for key in own if name.lower().startswith(key)]
    return spellings[close[0]] if close else None


def meaning_of_stray_key(group: str, name: str, value: object) -> str | None:
    """Advice on a key that the solver or the problem lacks, if it belongs elsewhere."""
    if name in _keys(_load(config_folder() / "config.yaml")):
        return f"did you mean {name}={value}, which is a key of the whole job?"
    if (group, name) == ("problem", "path") and (keys := keys_for_file(str(value))):
        return f"for a file of your own, write {keys}"
    return None


def keys_for_file(name: str) -> str | None:
    """How to solve what `name` holds, if it looks like a user's file or folder."""
    suffixes = reversed(PurePath(name.lower()).suffixes)
    problem = next((_PROBLEM_OF_SUFFIX[suffix] for suffix in suffixes if suffix in _PROBLEM_OF_SUFFIX), None)
    if problem is not None:
        return f"problem={problem} problem.path={name}"
    try:
        if Path(name, "config.yaml").is_file():
            return f"resume={name}"
        if Path(name).exists():
            return f"problem=file problem.path={name} (or problem=svm, for labelled data)"
    except OSError:  # too long for a file's name
        pass
    return None


def meaning_of_word(word: str) -> str | None:
    """What an argument without a `=` may stand for: a file, a choice or a subcommand."""
    choices = {each: f"torchfp {each}" for each in SUBCOMMANDS} | {"help": "--help", "version": "--version"}
    for group in (*GROUPS, "experiment"):
        choices |= {path.stem: f"{group}={path.stem}" for path in (config_folder() / group).glob("*.yaml")}
    close = difflib.get_close_matches(word.lower(), choices, n=1, cutoff=NEAR_MISS)
    return keys_for_file(word) or (choices[close[0]] if close else None)


@functools.cache
def _load(path: Path) -> dict[str, Any]:
    return yaml.safe_load(path.read_text("utf-8"))


def _keys(node: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for name, value in node.items():
        if name not in ("defaults", "hydra", "_target_"):
            yield prefix + name
            if isinstance(value, Mapping):
                yield from _keys(value, f"{prefix}{name}.")
