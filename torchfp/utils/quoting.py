"""Pieces of a user's data, as a message shows them."""

from collections.abc import Collection
from itertools import islice

_MOST_LISTED = 8  # more would bury the rest of a message


def shown(value: object, width: int = 60) -> str:
    """A piece of a file, quoted and short enough for a message."""
    text = str(value)
    return repr(text if len(text) <= width else text[:width] + "...")


def listed(noun: str, items: Collection[object]) -> str:
    """'line 4', or 'lines 4, 7, 9 and 20 more'. Text is quoted."""
    first = [shown(item, 40) if isinstance(item, str) else str(item) for item in islice(items, _MOST_LISTED)]
    more = f" and {len(items) - _MOST_LISTED:,} more" if len(items) > _MOST_LISTED else ""
    return f"{noun}{'s' * (len(items) > 1)} {', '.join(first)}{more}" if noun else ", ".join(first) + more
