"""The rate in a file's header, which may be missing or absurd."""

import math
from pathlib import Path

from bci_rt.errors import BadInput
from bci_rt.recordings.readers.options import Options

_SAME = 1e-4  # a difference that rounding explains
_FASTEST = 1e6  # Hz


def believable(rate: float) -> float | None:
    return rate if 0 < rate <= _FASTEST else None


def usable_rate(path: Path, rate: float, options: Options) -> tuple[float, list[str]]:
    """Return the header's rate (NaN if it has none), or the user's with a note.

    Only the signal's rate is overruled, which suits a file whose events and other series have clocks of their own.
    """
    if believable(rate) and (not options.rate or abs(options.rate / rate - 1) <= _SAME):
        return options.rate or rate, []
    fault = "gives no rate" if math.isnan(rate) else f"gives its rate as {rate:g} Hz"
    if not options.rate:
        raise BadInput(f"{path} {fault}. Give it in Hz with --rate.")
    return options.rate, [f"The file {fault}. It is read at {options.rate:g} Hz, as --rate says."]
