"""What the comments above a table say, as OpenBCI's GUI and others write them."""

import re

_RATE = re.compile(
    r"\b(?:sampl\w*[ _]*(?:rate|freq\w*)|srate|sfreq|fs)\s*(?:[(\[]hz[)\]])?\s*[=:]\s*(\d+(?:[.,]\d{1,2}\b|\.\d+)?)"
    r"(?![.,]?\d)\s*(k(?=hz))?",
    re.IGNORECASE,
)
_CHANNELS = re.compile(r"number of channels\s*=\s*(\d+)", re.IGNORECASE)


def is_remark(line: str) -> bool:
    """Whether a line above the numbers is a comment that states something, and so no header."""
    return line.startswith(("%", "#")) and (bool(re.search("[=:]", line)) or not line.strip("%# "))


def declared_rate(comments: str) -> float | None:
    found = _RATE.search(comments)
    rate = float(found[1].replace(",", ".")) * (1000 if found[2] else 1) if found else 0
    return rate or None


def openbci_names(comments: str, numeric: list[bool]) -> list[str] | None:
    """Name the columns as the GUI does from version 5 on. Before, it only described them.

    They are an index, the channels, auxiliary values, and then perhaps the time of day and Unix milliseconds.
    """
    if "First Column = SampleIndex" not in comments:
        return None
    clock = numeric.index(False) if False in numeric else len(numeric)
    declared = _CHANNELS.search(comments)
    usual = max((count for count in (4, 8, 16) if count < clock), default=clock - 1)
    count = min(int(declared[1]) if declared else usual, clock - 1)
    names = ["Sample Index", *(f"EXG Channel {number}" for number in range(count))]
    names += [f"Aux Channel {number}" for number in range(clock - len(names))]
    names += ["Timestamp (Formatted)", "Timestamp"]
    return (names + ["Other"] * len(numeric))[: len(numeric)]
