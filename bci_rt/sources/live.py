"""What the daemon needs of a live source."""

from typing import Protocol

from bci_rt.arrays import Array
from bci_rt.model.values import Label, Origin
from bci_rt.sources.channels import Channel


class SourceUnavailable(Exception):
    """The source cannot be had just now. The message becomes the reason for the hold."""


class Stream(Protocol):
    """An open connection. Making one may block, and may raise `SourceUnavailable`."""

    name: str
    origin: Origin
    rate: float
    channels: list[Channel]

    def read(self, timeout: float) -> tuple[Array, Array]:
        """Return the samples (n, channels) and timestamps that wait, as soon as there is one; else none."""

    def clock_offset(self) -> float:
        """Return what takes its stamps to this computer's clock, if it is one of several. It must not block."""

    def doubt(self) -> str | None:
        """Return why this may not be the source that was meant. It must not block."""

    def observe(self, label: Label | None) -> None:
        """Hear what the user is trying to do. Only a simulated brain has a use for it."""

    def close(self) -> None: ...
