"""Staying connected to a stream without ever making the tick wait."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future

from bci_rt.arrays import Array
from bci_rt.sources.live import SourceUnavailable, Stream

_RETRY_SECONDS = 0.2
_LOOK_SECONDS = 0.25
_FAST_HZ, _GATHER_SECONDS = 1000, 0.003  # a faster stream is read no more often: tiny chunks would fill a core


class Link:
    """Connects in a thread. A stream that is lost, or silent for `patience` seconds, is sought afresh.

    One that `may_rest` is kept however long it is silent, unless it also reports a problem.
    """

    def __init__(self, connect: Callable[[], Stream], patience: float, may_rest: bool = False, name: str = "") -> None:
        self._connect, self._patience, self._may_rest = connect, patience, may_rest
        self._heard = self._looked = 0.0
        self.stream: Stream | None = None
        self.problem: str | None = None
        self.drop(f"looking for the stream {name}" if name else "looking for the source", pause=0)

    def accept(self) -> Stream | None:
        """Return a stream once, when it has just been connected. While there is one, keep `problem` up to date."""
        if self.stream is not None and time.monotonic() - self._looked > _LOOK_SECONDS:
            self.problem, self._looked = self.stream.doubt(), time.monotonic()
        if self.stream is not None or not self._attempt.done():
            return None
        try:
            self.stream = self._attempt.result()
        except SourceUnavailable as error:
            self.drop(str(error))
            return None
        self.problem, self._heard = None, time.monotonic()
        return self.stream

    def read(self, timeout: float) -> tuple[Array, Array] | None:
        """Return samples and their timestamps, or None if none come in time."""
        if self.stream is None:
            time.sleep(timeout)
            return None
        if self.stream.rate > _FAST_HZ:
            time.sleep(max(0.0, min(timeout, self._heard + _GATHER_SECONDS - time.monotonic())))
        try:
            samples, stamps = self.stream.read(timeout)
        except SourceUnavailable as error:
            self.drop(str(error))
            return None
        if len(stamps):
            self._heard = time.monotonic()
            return samples, stamps
        if time.monotonic() - self._heard > self._patience and (self.problem or not self._may_rest):
            self.drop(f"the stream {self.stream.name} has gone silent")
        return None

    def drop(self, problem: str, pause: float = _RETRY_SECONDS) -> None:
        """Give up the stream, for a reason that the operator will see, and start looking again."""
        self._attempt: Future[Stream] = Future()
        old, self.stream, self.problem = [self.stream], None, problem
        threading.Thread(target=self._seek, args=(old, pause, self._attempt), daemon=True).start()

    def _seek(self, old: list[Stream | None], pause: float, attempt: Future[Stream]) -> None:
        try:
            time.sleep(pause)
            if stream := old.pop():  # the last reference goes here, because freeing an inlet can block
                stream.close()
                del stream
            attempt.set_result(self._connect())
        except Exception as error:
            attempt.set_exception(error)
