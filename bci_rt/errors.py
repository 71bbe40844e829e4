"""The one error that users are meant to see."""

import difflib
from collections.abc import Iterable


class BadInput(ValueError):
    """Something the user supplied cannot be used. The message gives the cause and the remedy."""


def listing(names: Iterable[str], most: int = 8) -> str:
    """Join names for a message, and cut a long list short."""
    names = list(names)
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return a sentence that points from a wrong name to the right ones."""
    by_case = {candidate.casefold(): candidate for candidate in known}
    if close := difflib.get_close_matches(name.casefold(), by_case, n=1):
        return f"Did you mean {by_case[close[0]]}?"
    return f"Choose from: {listing(by_case.values(), 20)}."
