"""What settles a file that is ambiguous."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Options:
    rate: float | None = None
