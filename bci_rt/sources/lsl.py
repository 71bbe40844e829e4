"""Signal from a Lab Streaming Layer outlet."""

import time
from collections.abc import Callable
from contextlib import closing, suppress
from typing import Any

import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import listing
from bci_rt.lsl import load_lsl
from bci_rt.model.layout import Source
from bci_rt.model.values import Label, Origin
from bci_rt.settings import Settings
from bci_rt.sources.channels import Channel, coming_from
from bci_rt.sources.kinds import is_brain, may_be_source
from bci_rt.sources.live import SourceUnavailable

SEARCH_SECONDS = 1.5  # shorter searches miss streams, and with them a second one of the same name
_BUFFER_SECONDS = 30
_FORGET_SECONDS = 3  # after which a stream that no longer answers is gone
_SAME_CLOCK_SECONDS = 0.01  # LSL counts from a computer's start, so two computers never agree so well
_LOWEST_RATE = 25  # Hz; slower streams cannot carry the lowest default band
_DTYPES = {1: np.float32, 2: np.float64, 4: np.int32, 5: np.int16, 6: np.int8, 7: np.int64}  # by LSL's code


def describe(info: Any) -> dict[str, Any]:
    return {
        "name": info.name(),
        "type": info.type(),
        "channels": info.channel_count(),
        "rate": info.nominal_srate(),
        "host": info.hostname(),
        "source_id": info.source_id(),
    }


def _source(info: Any) -> Source:
    return Source(name=info.name(), host=info.hostname(), source_id=info.source_id())


def _answers_to(info: Any, name: str | None) -> bool:
    return name in (info.name(), info.source_id(), *_source(info).full_names.values())


def search(scope: str) -> list[Any]:
    """Return every stream in reach, each once."""
    return list({info.uid(): info for info in load_lsl(scope).resolve_streams(SEARCH_SECONDS)}.values())


def matching(found: list[Any], name: str | None) -> list[Any]:
    """Return the streams with this name, source id or name@host, or else those that carry a signal."""
    if name is not None:
        return [info for info in found if _answers_to(info, name)]
    signals = [i for i in found if i.nominal_srate() >= _LOWEST_RATE and i.channel_format() in _DTYPES]
    signals = [info for info in signals if may_be_source(info.name(), info.type())]
    return [info for info in signals if is_brain(info.type())] or signals


def only_stream(found: list[Any], name: str | None, setting: str) -> Any:
    """Return the one stream that matches. Never guess."""
    matches = matching(found, name)
    if len(matches) == 1:
        return matches[0]
    lines = [
        "{name} (source id {source_id!r}, {channels} channels at {rate:g} Hz, on {host})".format(**describe(info))
        for info in matches or found
    ]
    if matches:
        raise SourceUnavailable(
            f"{len(matches)} streams fit: {listing(sorted(lines))}. "
            f"Close all but one, or set {setting} to a name, source id or name@host that only one has"
        )
    wanted = "brain signal" if name is None else f"the name {name}"
    others = f"; found {listing(sorted(lines))}. To take one of those, set {setting} to its name" if lines else ""
    if name and "," in name and setting == "source.name":
        others += """. Several names need quotes, as in --set 'source.name=["left", "right"]'"""
    raise SourceUnavailable(f"no LSL stream has {wanted}{others}")


class LslStream:
    """An inlet with no processing and no silent recovery, so that gaps stay visible."""

    def __init__(
        self, info: Any, scope: str, doubt: Callable[[], str | None] = lambda: None, asked: str | None = None
    ) -> None:
        """`asked` is the name by which it was sought."""
        self.doubt = doubt
        pylsl = load_lsl(scope)
        self._timeout, self._lost = pylsl.util.TimeoutError, pylsl.util.LostError
        if info.channel_format() not in _DTYPES:
            raise SourceUnavailable(f"the stream {info.name()} carries text, not numbers")
        self._inlet = pylsl.StreamInlet(info, max_buflen=_BUFFER_SECONDS, recover=False)
        try:
            full = self._inlet.info(timeout=1.0)  # before any pull, or a frozen outlet would hang it
            self._inlet.open_stream(timeout=1.0)
        except (self._timeout, self._lost):
            raise SourceUnavailable(f"the stream {info.name()} does not answer") from None
        self.name, self.rate = full.name(), full.nominal_srate()
        declared = full.desc().child_value("origin")
        self.origin: Origin = declared if declared in ("simulated", "replay") else "live"
        self.channels = _channels(full)
        if self.origin == "live":  # a simulation or a replay is the same on any computer
            self.channels = coming_from(_live_source(full, asked), self.channels)
        self._buffer = np.empty((max(64, int(self.rate)), len(self.channels)), _DTYPES[full.channel_format()])
        self._offset = 0.0

    def measure_clock(self) -> None:
        """Begin to follow the clock of the computer that sends it. This takes most of a second."""
        try:
            offset = self._inlet.time_correction(timeout=3.0)
        except (self._timeout, self._lost):
            raise SourceUnavailable(f"the stream {self.name} does not tell its clock") from None
        self._offset = offset if abs(offset) > _SAME_CLOCK_SECONDS else 0.0

    def clock_offset(self) -> float:
        if self._offset:
            with suppress(self._timeout, self._lost):
                self._offset = self._inlet.time_correction(timeout=0.0)
        return self._offset

    def read(self, timeout: float) -> tuple[Array, Array]:
        try:
            _, stamps = self._inlet.pull_chunk(
                timeout, len(self._buffer), dest_obj=self._buffer, min_samples=1, as_numpy=True
            )
        except self._lost:
            raise SourceUnavailable(f"the stream {self.name} was lost") from None
        return self._buffer[: len(stamps)], np.asarray(stamps, dtype=float)

    def observe(self, label: Label | None) -> None:
        """A real brain sees the screen."""

    def close(self) -> None:
        self._inlet.close_stream()


def absence(info: Any, scope: str) -> Callable[[], str | None]:
    """Return a function that says so if a stream no longer answers. One that only has nothing to send still does."""
    resolver, since = load_lsl(scope).ContinuousResolver(forget_after=_FORGET_SECONDS), time.monotonic()

    def doubt() -> str | None:
        if time.monotonic() - since < _FORGET_SECONDS or any(each.uid() == info.uid() for each in resolver.results()):
            return None
        return f"the stream {info.name()} does not answer"

    return doubt


def origin_in_reach(settings: Settings) -> Origin:
    """Return the origin of the stream that a daemon would take now. Without one, it is waiting for an amplifier."""
    try:
        with closing(open_lsl(settings, *settings.source.several[:1])) as stream:
            return stream.origin
    except SourceUnavailable:
        return "live"


def open_lsl(settings: Settings, one_of_several: str = "") -> LslStream:
    source = settings.source
    name = one_of_several or source.single

    def candidates(found: list[Any]) -> list[Any]:
        return [info for info in found if not _answers_to(info, settings.effector.lsl_feedback)]

    info = only_stream(candidates(search(source.scope)), name, "source.name")
    if len(same := [each for each in source.several if _answers_to(info, each)]) > 1:
        raise SourceUnavailable(f"{listing(same)} are names of one stream. Give each stream once in source.name")
    if info.nominal_srate() <= 0:
        raise SourceUnavailable(f"the stream {info.name()} has no regular rate")
    resolver = load_lsl(source.scope).ContinuousResolver(forget_after=_FORGET_SECONDS)

    def rivalry() -> str | None:
        in_reach = {each.uid(): each for each in [info, *candidates(resolver.results())]}
        try:
            only_stream(list(in_reach.values()), name, "source.name")
        except SourceUnavailable as error:
            return str(error)
        return None

    stream = LslStream(info, source.scope, rivalry, name)
    if one_of_several:
        stream.measure_clock()
    return stream


def _live_source(info: Any, asked: str | None) -> Source:
    """A twin may be switched off just now, so the host always counts. The source id does if it was asked for."""
    source = _source(info)
    by_id = asked not in (None, source.name, source.full_names.get("host"))
    return source.model_copy(update={"known_by": ("host", "source_id") if by_id else ("host",)})


def _channels(info: Any) -> list[Channel]:
    channels, node = [], info.desc().child("channels").child("channel")
    for number in range(1, info.channel_count() + 1):
        channels.append(Channel.described(number, node.child_value))
        node = node.next_sibling("channel")
    return channels
