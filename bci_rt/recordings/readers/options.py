"""What settles a file that is ambiguous."""

from collections.abc import Sequence
from dataclasses import dataclass

from bci_rt.errors import BadInput


class TimesNotFound(BadInput):
    """The file has no fitting times by the name that `--time` gives. The file of labels may have them."""


@dataclass(frozen=True)
class Options:
    signal: str | None = None  # the variable, stream or series that holds it
    rate: float | None = None  # in Hz. It wins over the rate that the file gives
    time: str | None = None  # the variable or column of times
    time_axis: int | None = None  # of a matrix: 0 if each row is a sample, 1 if each column is
    names: str | None = None  # the variable of channel labels
    decimal: str | None = None  # "." or ",", in a table
    streams: Sequence[str] = ()  # of an XDF file, that make one signal, unless `signal` names any

    def __post_init__(self) -> None:
        if self.time_axis not in (None, 0, 1):
            raise BadInput(f"--time-axis is {self.time_axis}. Give 0 if each row is a sample, or 1 if each column is.")
        if self.decimal not in (None, ".", ","):
            raise BadInput(f"--decimal cannot be {self.decimal!r}. Give . or , there.")
