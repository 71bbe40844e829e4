"""Staying connected to all the streams of a signal, each of which comes and goes on its own."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from bci_rt.arrays import Array
from bci_rt.service.link import Link
from bci_rt.sources.live import Stream
from bci_rt.sources.streams import stream_names


class Chunk(NamedTuple):
    stream: str
    samples: Array
    stamps: Array
    clock_offset: float


class Links:
    """A stream that has been connected is heard only once the whole set has been checked."""

    def __init__(self, connect: Callable[[str], Stream], several: Sequence[str], patience: float) -> None:
        """`connect` takes one of the `several` names. Without any, there is a single stream, which has the name ""."""
        self._links = {asked: Link(partial(connect, asked), patience, name=asked) for asked in several or [""]}
        self._by_name: dict[str, Link] = {}  # as a model knows them
        self._unchecked: set[Link] = set()

    @property
    def problem(self) -> str | None:
        return next((link.problem for link in self._links.values() if link.problem), None)

    @property
    def streams(self) -> list[Stream]:
        """Those that are connected."""
        return [link.stream for link in self._links.values() if link.stream]

    @property
    def name(self) -> str:
        return " + ".join(stream.name for stream in self.streams)

    @property
    def complete(self) -> bool:
        return len(self.streams) == len(self._links)

    def accept(self) -> dict[str, Stream] | None:
        """Return all streams by name, when the last that was missing has come. Then `confirm` or `refuse` them."""
        self._unchecked.update(link for link in self._links.values() if link.accept())
        if not (self._unchecked and self.complete):
            return None
        return dict(zip(self._names(), self.streams, strict=True))

    def confirm(self) -> None:
        self._by_name, self._unchecked = dict(zip(self._names(), self._links.values(), strict=True)), set()

    def refuse(self, problem: str) -> None:
        while self._unchecked:
            self._unchecked.pop().drop(problem)

    def read(self, timeout: float, awaited: str | None) -> list[Chunk]:
        """Wait for one stream only, and return what has come from each."""
        chunks = []
        names = {link: name for name, link in self._by_name.items() if link not in self._unchecked}
        for link in sorted(self._links.values(), key=lambda link: names.get(link) != awaited):
            chunk, timeout = link.read(timeout), 0.0
            if chunk and link.stream and link in names:
                chunks.append(Chunk(names[link], *chunk, link.stream.clock_offset()))
        return chunks

    def _names(self) -> list[str]:
        return [""] if "" in self._links else stream_names([each.name for each in self.streams], list(self._links))
