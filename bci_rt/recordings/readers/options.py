"""What settles a file that is ambiguous."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Options:
    signal: str | None = None  # the variable, stream or series that holds it
    rate: float | None = None  # in Hz. It wins over the rate that the file gives
    time: str | None = None  # the variable or column of times
    time_axis: int | None = None  # of a matrix: 0 if each row is a sample, 1 if each column is
    names: str | None = None  # the variable of channel labels
    decimal: str | None = None  # "." or ",", in a table
