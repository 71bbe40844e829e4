"""Names for the streams of an XDF file that hold from one day to the next. The recorder's numbers do not."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bci_rt.model.layout import Source
from bci_rt.recordings.readers.common import joined
from bci_rt.recordings.readers.xdf_file import XdfStream
from bci_rt.recordings.recording import Read
from bci_rt.sources.kinds import may_be_source
from bci_rt.text import canonical


@dataclass(frozen=True)
class NamedStream:
    name: str
    source: Source
    stream: XdfStream
    parts: tuple[XdfStream, ...]  # one for each time that its outlet was opened

    def answers_to(self, name: str) -> bool:
        return canonical(name) in map(canonical, [self.name, self.source.name, *self.source.full_names.values()])


def named_streams(streams: Sequence[XdfStream]) -> list[NamedStream]:
    """Join a stream that was restarted. Name twins as name@host or name@source_id, or failing that by number."""
    named = []
    for name in dict.fromkeys(stream.fact("name") for stream in streams):
        twins = _with_restarts([stream for stream in streams if stream.fact("name") == name])
        sources = [_source(parts[0]) for parts in twins]
        for parts, source in zip(twins, sources, strict=True):
            others = [other for other in sources if other is not source]
            telling = [key for key in source.full_names if others and all(key in source.differences(o) for o in others)]
            fallback = numbered_name(parts[0]) if others else name
            own = source.full_names[telling[0]] if telling else fallback
            known = source.model_copy(update={"known_by": tuple(telling[:1]), "has_twin": bool(others)})
            named.append(NamedStream(own, known, _joined(parts), tuple(parts)))
    return named


def numbered_streams(named: Sequence[NamedStream]) -> list[NamedStream]:
    """Return the twins, and the parts of restarted streams, under the recorder's numbers."""
    return [
        NamedStream(numbered_name(part), each.source, part, (part,))
        for each in named
        if len(each.parts) > 1 or each.source.known_by
        for part in each.parts
    ]


def numbered_name(stream: XdfStream) -> str:
    return f"{stream.fact('name')}#{stream.info['stream_id']}"


def _source(stream: XdfStream) -> Source:
    return Source(name=stream.fact("name"), host=stream.fact("hostname"), source_id=stream.fact("source_id"))


def _with_restarts(streams: Sequence[XdfStream]) -> list[list[XdfStream]]:
    """Group the streams that follow one another. One that could follow either of two follows neither."""
    groups: list[list[XdfStream]] = []
    for stream in sorted(streams, key=lambda stream: stream.stamps[0] if len(stream.stamps) else np.inf):
        earlier = [parts for parts in groups if _continues(stream, parts[-1])]
        earlier = [parts for parts in earlier if _source(parts[-1]) == _source(stream)] or earlier
        if len(earlier) == 1:
            earlier[0].append(stream)
        else:
            groups.append([stream])
    return sorted(groups, key=lambda parts: parts[0].info["stream_id"])


def _continues(stream: XdfStream, earlier: XdfStream) -> bool:
    """A task may take a new source id at each start. An amplifier with another one is another device."""
    amplifier = len(stream.stamps) and stream.rate and may_be_source(stream.fact("name"), stream.fact("type"))
    may_differ = set() if amplifier else {"source_id"}
    overlap = len(stream.stamps) and stream.stamps[0] <= earlier.stamps.max()
    alike = all(stream.fact(key) == earlier.fact(key) for key in ("type", "channel_format", "nominal_srate"))
    same_sender = _source(stream).differences(_source(earlier)) <= may_differ
    return alike and same_sender and not overlap and _columns(stream, earlier) is not None


def _columns(stream: XdfStream, first: XdfStream) -> list[int] | None:
    """Return where each channel of `first` stands in a stream, or None if it has others."""
    own, wanted = stream.channels, first.channels
    if own == wanted:
        return list(range(len(own)))
    same = len(own) == len(wanted) == len(set(own)) and set(own) == set(wanted)
    return [own.index(channel) for channel in wanted] if same else None


def _joined(parts: Sequence[XdfStream]) -> XdfStream:
    first = parts[0]
    parts = [part for part in parts if len(part.stamps)]
    if len(parts) < 2:
        return first

    def reordered(part: XdfStream) -> Read:
        order = _columns(part, first)
        return lambda start, stop: part.read(start, stop)[:, order]

    read = joined([reordered(part) for part in parts], [len(part.stamps) for part in parts])
    return replace(first, stamps=np.concatenate([part.stamps for part in parts]), read=read)
