"""The channels of several streams as those of one signal: their labels, and which stream each belongs to."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import BadInput, listing
from bci_rt.model.layout import Layout, Source, own_label
from bci_rt.model.model import Model
from bci_rt.settings import SourceSettings
from bci_rt.sources.channels import SAME_NOMINAL_RATE, Channel, ChannelMap
from bci_rt.text import canonical


def stream_names(own: Sequence[str], asked: Sequence[str]) -> list[str]:
    """Return the names by which a model knows streams: their `own`, or as they were `asked` for if they share it."""
    return [name if own.count(name) == 1 else other for name, other in zip(own, asked, strict=True)]


def side_by_side(streams: Mapping[str, Sequence[Channel]]) -> list[Channel]:
    """Return the channels of all streams. A label that several of them have gets each one's name before it."""
    if len(streams) == 1:
        return [channel for channels in streams.values() for channel in channels]
    counts = Counter(label for channels in streams.values() for label in {canonical(c.label) for c in channels})
    return [
        channel.in_stream(name, f"{name}/{channel.label}" if counts[canonical(channel.label)] > 1 else channel.label)
        for name, channels in streams.items()
        for channel in channels
    ]


def common_rate(rates: Mapping[str, float]) -> float:
    first, *others = rates.values()
    if any(abs(rate / first - 1) > SAME_NOMINAL_RATE for rate in others):
        described = listing(f"{name} at {rate:g} Hz" for name, rate in rates.items())
        raise BadInput(f"The streams run at different rates: {described}. Set them to one rate, or name only one.")
    return first


def streams_by_label(channels: Sequence[Channel], source: SourceSettings, model: Model | None) -> list[Channel]:
    """Tell the streams of a plain array, which does not state them: by a model's labels, or as in left/E1."""
    streams = model.layout.streams if model else source.several
    if not streams or any(channel.stream or channel.source for channel in channels):
        return list(channels)
    known = dict(zip(map(canonical, model.layout.channels), streams, strict=True)) if model else {}

    def stream_of(label: str) -> str:
        return known.get(canonical(label)) or next((name for name in streams if label.startswith(f"{name}/")), "")

    return [channel.in_stream(stream_of(channel.label), channel.label) for channel in channels]


def labelled_as_in(layout: Layout, channels: Sequence[Channel]) -> list[Channel]:
    """Give channels a model's labels. Which labels clash can change, as when a stream carries fewer electrodes."""
    pairs = zip(layout.streams or (), layout.channels, strict=False)
    labels = {(stream, own_label(label, stream)): label for stream, label in pairs}
    return [c.in_stream(c.stream, labels.get((c.stream, c.own_label), c.label)) if c.stream else c for c in channels]


def labelled_alike(signals: Sequence[Sequence[Channel]]) -> list[list[Channel]]:
    """Give an electrode one label in all signals, each of which may hold only some of each stream's."""
    everything = [channel for channels in signals for channel in channels]
    owners = Counter(label for _, label in {(c.stream, canonical(c.own_label)) for c in everything})
    prefixed = {(c.stream, c.own_label) for c in everything if c.label != c.own_label or owners[canonical(c.label)] > 1}

    def labelled(channel: Channel) -> Channel:
        if channel.stream and (channel.stream, channel.own_label) in prefixed:
            return channel.in_stream(channel.stream, f"{channel.stream}/{channel.own_label}")
        return channel

    return [list(map(labelled, channels)) for channels in signals]


class SignalMap:
    """A `ChannelMap` for each stream of a model. A channel is sought only in the stream that it was calibrated in."""

    def __init__(
        self,
        channels: Sequence[Channel],
        rate: float,
        model: Model,
        source: SourceSettings,
        excluded: Collection[str],
        earlier: "SignalMap | None" = None,
    ) -> None:
        _require_same_streams(channels, model.layout)
        self.parts: dict[str, ChannelMap] = {}  # in the model's order
        self._columns: list[list[int]] = []
        self.notices: list[str] = []
        for name, group in model.layout.groups.items():
            columns = [index for index, channel in enumerate(channels) if channel.stream == name]
            own = [channels[index] for index in columns]
            unused = excluded
            if name:
                own = [channel.in_stream("", channel.own_label) for channel in own]
                unused = [own_label(label, name) for label in model.layout.channels[group] if label in excluded]
            before = earlier.parts[name] if earlier else None
            try:
                self.parts[name] = ChannelMap(own, rate, model, source, unused, before, name)
            except BadInput as error:
                raise BadInput(f"The stream {name}: {error}" if name else str(error)) from None
            self._columns.append(columns)
            self.notices += filter(None, [self.parts[name].notice])

    def __call__(self, samples: Array) -> Array:
        """Map samples in which the streams stand side by side."""
        if "" in self.parts:
            return self.parts[""](samples)
        return np.hstack([part(samples[:, at]) for part, at in zip(self.parts.values(), self._columns, strict=True)])


def _require_same_streams(channels: Sequence[Channel], layout: Layout) -> None:
    found = {channel.stream: channel.source or Source() for channel in channels if channel.stream}
    expected = list(dict.fromkeys(layout.streams or ()))
    if set(found) != set(expected):
        has, wants = (f"the streams {listing(names)}" if names else "one stream" for names in (found, expected))
        raise BadInput(
            f"The model is for {wants}, but the signal has {has}. "
            "Name what it was calibrated on (source.name, or --signal), or calibrate a new model."
        )
    before = {name: source.source_id for name, source in (layout.sources or {}).items() if source.source_id}
    for name, source in found.items():
        if source.source_id != before.get(name) and source.source_id in before.values():
            raise BadInput(
                f"The stream {name} has the source id {source.source_id}, which another stream had at calibration. "
                "Give each device the name that it had then, or calibrate a new model."
            )
