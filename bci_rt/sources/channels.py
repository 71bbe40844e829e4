"""Channels by label, kind and unit: the same rules for a live stream and a file."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Self

import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import BadInput, listing, suggestion
from bci_rt.model.layout import Layout, Source, own_label
from bci_rt.model.model import Model
from bci_rt.settings import Settings, SourceSettings
from bci_rt.sources import kinds
from bci_rt.sources.identity import other_count, require_same_source
from bci_rt.text import canonical

SAME_NOMINAL_RATE = 0.002  # declared rates that differ by less are the same
_PREFIXES = {"": 1e6, "m": 1e3, "milli": 1e3, "u": 1.0, "μ": 1.0, "mu": 1.0, "micro": 1.0, "n": 1e-3, "nano": 1e-3}


def microvolts_per(unit: str) -> float | None:
    """Return the size of a unit in µV, given as a word or a power of ten of a volt. None if it is neither."""
    unit = canonical(unit).replace(" ", "")
    if unit.removeprefix("-").isdecimal() and abs(int(unit)) <= 15:
        return 10.0 ** (int(unit) + 6)
    for volt in ("volts", "volt", "v"):
        if unit.endswith(volt):
            return _PREFIXES.get(unit.removesuffix(volt))
    return None


class Unlabelled(str):
    """The name of a channel that has no label. It says only where the channel stands: ch1 is whichever comes first."""

    __slots__ = ()


class Named(str):
    """A label that a stream gives as `name`. Stored models and settings may know its channel by place, as ch1."""

    __slots__ = ()


def by_place(labels: Sequence[str]) -> list[str]:
    """Return the labels with each that is `Named` replaced by its place."""
    pairs = zip(labels, numbered(len(labels)), strict=True)
    return [place if isinstance(label, Named) else label for label, place in pairs]


def numbered(count: int) -> list[str]:
    return [Unlabelled(f"ch{number}") for number in range(1, count + 1)]


def _number_in(name: str) -> int:
    """Return the place that a name such as ch7 stands for, or 0."""
    return int(name[2:]) if re.fullmatch(r"ch\d{1,9}", name, re.IGNORECASE) else 0


@dataclass(frozen=True)
class Channel:
    label: str
    kind: str = ""  # as the source declares it, in lower case
    unit: str = ""
    bad: bool = False
    scale: float = 1.0  # that takes the values as they are sent to `unit`
    source: Source | None = None  # where the stream or file says more of itself than its channels show
    stream: str = ""  # its name, if the signal is made of several

    @classmethod
    def recorded(cls, label: str, source: Source | None, stream: str = "") -> Self:
        """Return a channel of a session's recording, which stands for that of the session's source."""
        unlabelled = source and source.channels and _number_in(own_label(label, stream))
        return cls(Unlabelled(label) if unlabelled else label, "ecog", "µV", source=source, stream=stream)

    @classmethod
    def described(cls, number: int, fact: Callable[[str], str]) -> Self:
        """Read a channel of an LSL stream's description, live or in XDF."""
        try:
            scale = float(fact("scaling_factor").replace(",", ".") or 1)  # written in the sender's locale
        except ValueError:
            scale = 1.0
        label, kind, unit = (fact(key).strip() for key in ("label", "type", "unit"))
        label = label or Named(fact("name").strip()) or Unlabelled(f"ch{number}")
        return cls(label, canonical(kind), unit, scale=scale if 0 < abs(scale) < math.inf else 1.0)

    def in_stream(self, stream: str, label: str) -> Self:
        """Return it under another label. If it was known only by its place, it still is."""
        return replace(
            self, stream=stream, label=Unlabelled(label) if isinstance(self.label, Unlabelled) else str(label)
        )

    @property
    def own_label(self) -> str:
        return own_label(self.label, self.stream)

    @property
    def objection(self) -> str | None:
        """Why it is not brain signal."""
        return kinds.objection(self.own_label, self.kind, self.unit)

    @property
    def neural(self) -> bool:
        return self.objection is None

    @property
    def microvolts(self) -> float | None:
        """The size of its unit, if that is a voltage. A bare power of ten is one only where a voltage is measured."""
        bare = self.unit.strip().removeprefix("-").isdecimal()
        return None if bare and not kinds.is_electric(self.own_label, self.kind) else microvolts_per(self.unit)


def coming_from(source: Source, channels: Iterable[Channel]) -> list[Channel]:
    return [replace(channel, source=source) for channel in channels]


def source_of(channels: Sequence[Channel], used: Iterable[str]) -> Source:
    """Return where the channels come from, with their count if any that is `used` is known only by its place."""
    source = channels[0].source or Source()
    unlabelled = {channel.label for channel in channels if isinstance(channel.label, Unlabelled)}.intersection(used)
    return source.model_copy(update={"channels": (source.channels or len(channels)) if unlabelled else None})


def find(names: Iterable[str], labels: Sequence[str], setting: str) -> list[int]:
    """Return where each name stands among the labels. An exact match beats one in another letter case."""
    places = []
    for name in names:
        matches = _matches(name, labels)
        if not matches:
            raise BadInput(f"{setting}: there is no channel {name}. {suggestion(name, labels)}")
        if len(matches) > 1:
            raise BadInput(f"{len(matches)} channels are labelled {name}. Give each its own label at the source.")
        places.append(matches[0])
    return places


def _matches(name: str, labels: Sequence[str]) -> list[int]:
    exact = [index for index, label in enumerate(labels) if label == name]
    found = exact or [index for index, label in enumerate(labels) if canonical(label) == canonical(name)]
    return found or [index for index, label in enumerate(by_place(labels)) if label == name]


def unfit(channels: Sequence[Channel]) -> list[str | None]:
    """Return why each channel is no input unless it is asked for, or None if it is one."""
    counts = Counter(channel.label for channel in channels)
    return [
        channel.objection
        or ("marked as bad" if channel.bad else None)
        or ("their label is not unique" if counts[channel.label] > 1 else None)
        for channel in channels
    ]


def choose_layout(channels: Sequence[Channel], rate: float, settings: Settings, targets: Iterable[str] = ()) -> Layout:
    """Return the layout of a new calibration. A target is never an input."""
    labels = [channel.label for channel in channels]
    source = settings.source
    if source.channels is None:
        chosen = [index for index, why in enumerate(unfit(channels)) if why is None]
    else:
        chosen = find(source.channels, labels, "source.channels")
    require_known(source.exclude, labels)
    unwanted = {index for name in (*source.exclude, *targets) for index in _matches(name, labels)}
    names = tuple(dict.fromkeys(labels[index] for index in chosen if index not in unwanted))
    if not names:
        nameable = len(set(labels)) > len(labels) / 2
        raise BadInput(
            f"No channel is left to decode from. {_not_inputs(channels, (), source, targets)} "
            + ("Set source.channels to those that you want." if nameable else "Give each its own label at the source.")
        )
    if any(channel.stream for channel in channels):
        return _layout_of_streams(channels, names, rate, settings)
    origin = source_of(channels, names)
    return Layout.of(names, rate, settings.features, None if origin == Source() else origin)


def _layout_of_streams(channels: Sequence[Channel], inputs: Sequence[str], rate: float, settings: Settings) -> Layout:
    stream_of = {channel.label: channel.stream for channel in channels}
    if strays := [label for label in inputs if not stream_of[label]]:
        raise BadInput(
            f"The channels {listing(strays)} belong to no stream of source.name. "
            "Put a stream's name and / before each label, or leave them out with source.exclude."
        )
    streams = list(dict.fromkeys(filter(None, stream_of.values())))
    if unused := [name for name in streams if name not in map(stream_of.get, inputs)]:
        raise BadInput(
            f"No channel of the stream {unused[0]} is an input. Name only the others, or set source.channels."
        )
    labels = tuple(sorted(inputs, key=lambda label: streams.index(stream_of[label])))
    layout = Layout.of(labels, rate, settings.features, streams=tuple(stream_of[label] for label in labels))
    sources = {name: source_of([each for each in channels if each.stream == name], labels) for name in streams}
    stated = {name: source for name, source in sources.items() if source != Source()}
    return layout.model_copy(update={"sources": stated or None})


def untrained_for(channels: Sequence[Channel], rate: float, settings: Settings) -> Model:
    """Return the model that a new calibration on these channels begins with."""
    return Model.untrained(choose_layout(channels, rate, settings), settings.task.limbs, settings.task.gated)


def inputs_in_words(
    channels: Sequence[Channel], inputs: Collection[str], source: SourceSettings, targets: Iterable[str] = ()
) -> str:
    """Say which channels are inputs, which are not, and why."""
    labels = [channel.label for channel in channels]
    used = [labels[index] for index in sorted({index for name in inputs for index in _matches(name, labels)})]
    return f"{len(used)} inputs: {listing(used, 300)}. {_not_inputs(channels, used, source, targets)}".strip()


def _not_inputs(
    channels: Sequence[Channel], inputs: Collection[str], source: SourceSettings, targets: Iterable[str]
) -> str:
    labels, by_reason = [channel.label for channel in channels], defaultdict(list)
    told = {index: "in source.exclude" for name in source.exclude for index in _matches(name, labels)}
    told |= {index: "a target" for name in targets for index in _matches(name, labels)}
    otherwise = "not in source.channels" if source.channels else "not in the model"
    for index, why in enumerate(unfit(channels)):
        if labels[index] not in inputs:
            by_reason[told.get(index) or why or otherwise].append(labels[index] or "(no label)")
    reasons = "; ".join(f"{listing(names, 40)} ({why})" for why, names in by_reason.items())
    return reasons and f"Not inputs: {reasons}."


def excluded_from(layout: Layout, names: Iterable[str]) -> list[str]:
    """Return the channels of a layout that are among `names`."""
    return [layout.channels[index] for name in names for index in _matches(name, layout.channels)]


def require_known(excluded: Iterable[str], labels: Sequence[str]) -> None:
    """Refuse to exclude a channel that there is not: the one that was meant would stay in."""
    for name in excluded:
        if not _matches(name, labels):
            raise BadInput(f"source.exclude: there is no channel {name}. {suggestion(name, labels)}")


def _as_known_to(layout: Layout, channels: Sequence[Channel]) -> list[Channel]:
    """Return the channels as a model names them: those that are `Named` all by their place, or all by their label."""
    labels = [channel.label for channel in channels]
    may_know_places = layout.source is None or layout.source.channels
    if may_know_places and (set(by_place(labels)) - set(labels)).intersection(layout.channels):
        labels = by_place(labels)
    else:
        labels = [str(label) if isinstance(label, Named) else label for label in labels]
    return [replace(channel, label=label) for channel, label in zip(channels, labels, strict=True)]


def _require_same_places(channels: Sequence[Channel], layout: Layout, unused: Collection[str] | None) -> None:
    """Refuse a signal whose channels may have shifted. `unused` are known to be no inputs; None stands for all."""
    labels = [channel.label for channel in channels]
    unlabelled = [label for label in labels if isinstance(label, Unlabelled)]
    places = [name for name in layout.channels if _number_in(name)]
    count = source_of(channels, labels).channels or len(labels)
    expected = layout.source and layout.source.channels
    if not places or not (expected or set(map(canonical, places)).intersection(unlabelled)):
        return
    if expected and not unlabelled and max(map(_number_in, labels)) > len(labels):
        return  # labels such as ch5, ch9, ch31 are no count from 1, so they tell each channel's former place
    if expected and count != expected:
        raise other_count(count, expected)
    if not expected:  # older models state no count, so each channel after their last has to be accounted for
        last = max(map(_number_in, places))
        beyond = {label for label in unlabelled if _number_in(label) > last}
        if count < last:
            raise other_count(count, last)
        if unused is not None and beyond - set(map(canonical, unused)):
            raise BadInput(
                f"{other_count(count, last)} The model does not say whether channels after ch{last} were left out. "
                f"Only if there were {count} at calibration too, give source.exclude or source.channels as you did."
            )
    if unlabelled != labels and (missing := [name for name in places if name not in labels]):
        raise BadInput(
            f"The model knows {listing(missing)} only by place, but the signal has {listing(labels)}. "
            "Restore the channels as they were at calibration, or calibrate a new model."
        )


class ChannelMap:
    """Brings a source's samples into a model's channel order, in µV. Absent channels read as NaN."""

    def __init__(
        self,
        channels: Sequence[Channel],
        rate: float,
        model: Model,
        source: SourceSettings,
        excluded: Collection[str],
        earlier: "ChannelMap | None" = None,
        stream: str = "",
    ) -> None:
        """`earlier` is the map of the last connection or recording. A model that states no source must match it.

        If the model has several streams, this maps one `stream`, whose channels come under their own labels.
        """
        layout = model.layout.part(stream)
        channels = _as_known_to(layout, channels)
        labels = [channel.label for channel in channels]
        unused = None if source.channels else [*excluded, *source.exclude]
        _require_same_places(channels, layout, unused)
        found = source_of(channels, layout.channels)
        self._expected: Source = layout.source or (earlier._expected if earlier else found)
        self.notice = require_same_source(found, self._expected, source.several or [source.single])
        if abs(rate / layout.rate - 1) > SAME_NOMINAL_RATE:
            raise BadInput(
                f"The signal runs at {rate:g} Hz, but the model is for {layout.rate:g} Hz. "
                "Restore that rate, or calibrate a new model."
            )
        weighted = compress(layout.channels, model.used.T[model.layout.groups[stream]].sum(axis=1))
        needed = weighted if model.version and layout.features.reference == "none" else layout.channels
        present = [name for name in layout.channels if _matches(name, labels)]
        if missing := [name for name in needed if name not in present and name not in excluded]:
            raise BadInput(
                f"The model needs the channels {listing(missing)}, but the signal has {listing(labels)}. "
                "Record them under these labels, leave them out with source.exclude, or calibrate a new model."
            )
        places = dict(zip(present, find(present, labels, "The model"), strict=True))
        self._columns = np.array([places.get(name, 0) for name in layout.channels])
        default_size = 1.0 if source.unit is None else microvolts_per(source.unit)
        if default_size is None:
            raise BadInput(f"source.unit cannot be {source.unit!r}. Choose from: V, mV, uV, nV.")
        mapped = [channels[column] for column in self._columns]
        scales = [each.scale * (each.microvolts or default_size) for each in mapped]
        self._scales = np.where(np.isin(layout.channels, present), scales, np.nan)
        self._as_they_are = np.array_equal(self._columns, range(len(channels))) and bool((self._scales == 1).all())

    def __call__(self, samples: Array) -> Array:
        if self._as_they_are and samples.dtype == np.float32:
            return samples.copy()
        with np.errstate(over="ignore", invalid="ignore"):  # the pipeline judges what is not finite
            return (samples.take(self._columns, axis=1) * self._scales).astype(np.float32)
