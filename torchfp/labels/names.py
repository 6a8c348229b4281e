"""When two lists of names mean the same things, and in which order."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence

from torchfp.utils import numerals
from torchfp.utils.quoting import listed, shown


def places_among(wanted: Sequence[str], names: Sequence[str]) -> list[int]:
    """Where each of the `wanted` first is among `names`, or -1."""
    import pandas as pd

    key = _name_key(wanted, names)
    places = pd.Series(range(len(names)), map(key, names))
    return places[~places.index.duplicated()].reindex(map(key, wanted), fill_value=-1).tolist()


def places_of(wanted: Sequence[str], names: Sequence[str], wanted_in: str, names_in: str) -> list[int]:
    """Where each of the `wanted` is among `names`, which must be the same ones."""
    if list(wanted) == list(names) or (places := places_among(wanted, names)) == places_among(names, names):
        return list(range(len(names)))
    for title, each in (wanted_in, wanted), (names_in, names):
        if repeated := [name for name, count in Counter(each).items() if count > 1]:
            raise ValueError(f"{shown(repeated[0])} occurs twice in {title}, so it cannot be matched by name")
    lacking = [name for name, k in zip(wanted, places, strict=True) if k < 0]
    extra = [names[k] for k in sorted(set(range(len(names))) - set(places))]
    faults = [f"only in {title}: {listed('', odd)}" for title, odd in ((wanted_in, lacking), (names_in, extra)) if odd]
    if faults:
        raise ValueError(f"{wanted_in} and {names_in} must have the same names, in any order; {'; '.join(faults)}")
    return places


def _name_key(*lists: Sequence[str]) -> Callable[[str], str]:
    """The most forgiving way to compare names under which each list's names still differ."""
    return next((key for key in (_loose, _folded) if all(len(set(map(key, n))) == len(set(n)) for n in lists)), str)


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", " ".join(name.split())).casefold()


def _loose(name: str) -> str:
    """A name as R would spell it too, which turns "oak chairs" into oak.chairs and 2024 into X2024."""
    if abs(number := numerals.parse(name.removeprefix("X"), ".")) < numerals.EXACT:
        return numerals.as_text(number)
    return re.sub(r"(?<=\w)[ ._-](?=\w)", ".", _folded(name))


def share_names(some: Sequence[str], others: Sequence[str]) -> bool:
    """Whether the two lists have a name in common."""
    if not set(some).isdisjoint(others):
        return True
    return bool(some and others) and max(places_among(some, others)) >= 0


def are_default_names(names: Sequence[str]) -> bool:
    """Whether these are what pandas or R write where there are no names: 0, 1, 2, or 1, 2, 3, or V1, V2, V3."""
    return any(
        all(name == f"{prefix}{k}" for k, name in enumerate(names, first))
        for prefix, first in (("", 0), ("", 1), ("V", 1))
    )
