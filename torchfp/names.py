"""When two lists of names mean the same things, and in which order."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import numpy as np

from torchfp import numerals
from torchfp.quoting import listed, shown

Key = TypeVar("Key")


def places_of(wanted: Sequence[str], names: Sequence[str], wanted_in: str, names_in: str) -> list[int]:
    """Where each of the `wanted` is among `names`, which must be the same ones."""
    if list(wanted) == list(names):
        return list(range(len(names)))
    key = name_key(wanted, names)
    keys, places = [key(name) for name in wanted], {key(name): k for k, name in enumerate(names)}
    if keys == [key(name) for name in names]:
        return list(range(len(names)))
    for title, each in (wanted_in, wanted), (names_in, names):
        if repeated := [name for name, count in Counter(each).items() if count > 1]:
            raise ValueError(f"{shown(repeated[0])} occurs twice in {title}, so it cannot be matched by name")
    known = set(keys)
    lacking = [name for name in wanted if key(name) not in places]
    extra = [name for name in names if key(name) not in known]
    faults = [f"only in {title}: {listed('', odd)}" for title, odd in ((wanted_in, lacking), (names_in, extra)) if odd]
    if faults:
        raise ValueError(f"{wanted_in} and {names_in} must have the same names, in any order; {'; '.join(faults)}")
    return [places[each] for each in keys]


def name_key(*lists: Sequence[str]) -> Callable[[str], str]:
    """The most forgiving way to compare names under which each list's names still differ."""
    return next((key for key in (_loose, _folded) if all(len(set(map(key, n))) == len(set(n)) for n in lists)), str)


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", " ".join(name.split())).casefold()


def _loose(name: str) -> str:
    """R turns the column "oak chairs" into oak.chairs and 2024 into X2024, but leaves row names alone."""
    if not np.isnan(number := numerals.parse(name.removeprefix("X"), ".")) and abs(number) < 2**53:
        return numerals.as_text(number)
    return re.sub(r"(?<=\w)[ ._-](?=\w)", ".", _folded(name))


def share_names(some: Sequence[str], others: Sequence[str]) -> bool:
    key = name_key(some, others)
    return not set(map(key, some)).isdisjoint(map(key, others))


def only_count(names: Sequence[str]) -> bool:
    """Whether these are what pandas or R write where there are no names."""
    return any(
        all(name == f"{prefix}{k}" for k, name in enumerate(names, first))
        for prefix, first in (("", 0), ("", 1), ("V", 1))
    )


def true_names(lists: Mapping[Key, Sequence[str]], given: Sequence[str] | None = None) -> list[Key]:
    """The lists that name things. 0, 1, 2 do so only beside 2, 0, 1; elsewhere they stand for no names."""
    own = [names for names in (given, *lists.values()) if names and not only_count(names)]
    return [key for key, names in lists.items() if not only_count(names) or any(set(names) == set(n) for n in own)]
