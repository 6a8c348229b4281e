"""What the user probably meant by a name that does not exist."""

import difflib
from collections.abc import Iterable


def suggest(name: str, known: Iterable[str]) -> str:
    """The end of a message on an unknown `name`: the nearest of the `known` names, and all of them."""
    by_lower_case = {each.lower(): each for each in known}
    close = difflib.get_close_matches(name.lower(), by_lower_case, n=1)
    listing = f"choose from {', '.join(by_lower_case.values()) or 'none'}"
    return f"did you mean {by_lower_case[close[0]]}? ({listing})" if close else listing
