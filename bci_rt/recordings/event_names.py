"""What the name or the code of an event says."""

import re
from collections.abc import Callable

import numpy as np

from bci_rt.arrays import Array
from bci_rt.text import canonical

_BAD_WORD = re.compile(r"BAD(?![A-Z])|[Bb]ad(?![a-z])")
_BAD_TAG = re.compile(r"(.*/)?bad(_| interval)", re.IGNORECASE)  # that no ordinary text begins with
# Where the signal does not follow on. A marker that is converted to another format gains a type before its own.
_JOIN = re.compile(r"(.*/)?(new segment.*|(bad|edge) boundary.*|boundary/?|discontinuity|dc correction/.*)")
# What the recorder says about itself. As a state, it would end the cue before it.
_HOUSEKEEPING = re.compile(r"(comment/)?(syncstatus/.*|time 0/.*|acticap .*|no usb connection.*)")
_FLAG = re.compile(r"(is_?)?(bad|good|reject(ed)?|exclude[d]?|art[ei]fact)(_?(trial|epoch|segment|row|flag)s?)?")
_YES, _NO = ("true", "yes", "y", "t", "1", "1.0"), ("false", "no", "n", "f", "0", "0.0")
_EVENT_COLUMN = re.compile(r"(.*[ _/.])?(type|value|event|label|description|annotation|marker|state|status|quality)s?")


def description(text: str) -> str:
    """Return a name without the type that BrainVision's markers have in front, as in Comment/rest."""
    return text.partition("/")[2].strip() or text.strip()


def is_bad(text: str) -> bool:
    """Whether an annotation marks the signal as bad. As in MNE, any that begins with those letters does."""
    return canonical(text).startswith("bad") or _says_bad(text)


def bad_among(values: Array) -> Array:
    """Return which markers or cells mark the signal as bad. They hold any words, so "badminton" does not."""
    return _among(values, _says_bad)


def bad_in_column(name: str, values: Array) -> Array:
    """Return which rows a column marks as bad. "Bad" may be a rating or a stimulus, unless the column names events."""
    if is_flag(name):
        return np.isin(np.char.lower(values.astype(str)), _NO if "good" in canonical(name) else _YES)
    if names_events(name):
        return bad_among(values)
    tagged = values.dtype.kind == "U" and not canonical(name).endswith("file")
    return _among(values, lambda word: tagged and _BAD_TAG.match(word))


def is_flag(name: str) -> bool:
    """Whether a column says yes or no to a row's being bad, or good."""
    return bool(_FLAG.fullmatch(canonical(name).rpartition("/")[2].replace(" ", "_")))


def names_events(name: str) -> bool:
    return bool(_EVENT_COLUMN.fullmatch(canonical(name)))


def is_join(text: str) -> bool:
    return bool(_JOIN.fullmatch(canonical(text)))


def is_cue(text: str) -> bool:
    """Whether an event is about the experiment, and not about the recording."""
    return not is_join(text) and not _HOUSEKEEPING.fullmatch(canonical(text))


def code_name(code: float) -> str:
    """Return a number as the name of a state: all its whole digits, and no noise from a calibration."""
    if not np.isfinite(code):
        return ""
    return f"{code + 0:g}" if abs(code) < 1e5 else f"{code:.1f}".removesuffix(".0")


def _says_bad(text: str) -> bool:
    begins_with_bad = _BAD_WORD.match(text.strip()) or _BAD_WORD.match(description(text))
    return bool(begins_with_bad) or "bad interval" in canonical(text)


def _among(values: Array, fits: Callable[[str], object]) -> Array:
    if values.dtype.kind != "U":
        return np.zeros(len(values), bool)
    return np.isin(values, [word for word in np.unique(values).tolist() if fits(word)])
