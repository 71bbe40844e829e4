"""What the name or the code of an event says."""

import re

import numpy as np

from bci_rt.arrays import Array
from bci_rt.text import canonical

_BAD_WORD = re.compile(r"BAD|[Bb]ad(?![a-z])")
_EVENT_COLUMN = re.compile(r"(.*[ _/])?(type|value|event|label|description|annotation|marker|state|status|quality)s?")


def description(text: str) -> str:
    """Return a name without the type that BrainVision's markers have in front, as in Comment/rest."""
    return text.partition("/")[2].strip() or text.strip()


def is_bad(text: str) -> bool:
    """Whether an annotation marks the signal as bad. As in MNE, any that begins with those letters does."""
    return canonical(text).startswith("bad") or _says_bad(text)


def bad_among(values: Array) -> Array:
    """Return which markers or cells mark the signal as bad. They hold any words, so "badminton" does not."""
    if values.dtype.kind != "U":
        return np.zeros(len(values), bool)
    return np.isin(values, [word for word in np.unique(values).tolist() if _says_bad(word)])


def bad_in_column(name: str, values: Array) -> Array:
    """Return which rows a column marks as bad. A plain "bad" may be a rating, unless the column names the events."""
    if values.dtype.kind != "U" or canonical(name).endswith("file"):
        return np.zeros(len(values), bool)
    bad = bad_among(values)
    return bad if _EVENT_COLUMN.fullmatch(canonical(name)) else bad & (np.char.lower(values) != "bad")


def code_name(code: float) -> str:
    """Return a number as the name of a state: all its whole digits, and no noise from a calibration."""
    if not np.isfinite(code):
        return ""
    return f"{code + 0:g}" if abs(code) < 1e5 else f"{code:.1f}".removesuffix(".0")


def _says_bad(text: str) -> bool:
    return bool(_BAD_WORD.match(text.strip()) or _BAD_WORD.match(description(text))) or "bad interval" in canonical(
        text
    )
