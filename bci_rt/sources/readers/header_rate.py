"""The rate in a file's header, which may be missing or absurd."""

import math
from pathlib import Path

from bci_rt.errors import BadInput
from bci_rt.sources.readers.options import Options

_FASTEST = 1e6  # Hz


def usable_rate(path: Path, rate: float, options: Options) -> tuple[float, list[str]]:
    """Return the header's rate (NaN if it has none), or else the user's with a note."""
    if 0 < rate <= _FASTEST:
        return rate, []
    fault = "gives no rate" if math.isnan(rate) else f"gives its rate as {rate:g} Hz"
    if not options.rate:
        raise BadInput(f"{path} {fault}. Give it in Hz with --rate.")
    return options.rate, [f"The file {fault}. It is read at {options.rate:g} Hz, as --rate says."]
