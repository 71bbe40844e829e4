"""Recordings in order, as one calibration: their common task, and their ticks with labels."""

import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import BadInput
from bci_rt.model.layout import Layout
from bci_rt.model.model import Model
from bci_rt.model.values import Label
from bci_rt.recordings.gaps import filled
from bci_rt.recordings.labelling import Labelling
from bci_rt.recordings.labels import ALL_LABELS, SESSION_FORMAT, bad_stretches, matched, read_columns
from bci_rt.recordings.recording import SLOWEST_RATE, Recording, numbered
from bci_rt.settings import Settings
from bci_rt.sources.channels import choose_layout, excluded_from, inputs_in_words, require_known
from bci_rt.sources.streams import SignalMap, labelled_as_in, streams_by_label
from bci_rt.text import canonical

_TICKS_PER_READ = 50


@dataclass(frozen=True)
class Wanted:
    """The names that the user gave."""

    targets: Sequence[str] = ()
    states: str | None = None
    idle: str | None = None


@dataclass(frozen=True)
class RecordedTick:
    """One tick of a recording, ready for a pipeline."""

    samples: Array
    stamps: Array
    label: Label | None
    starts_run: bool
    marked_bad: bool
    excluded: list[str]
    frozen: bool  # the operator of a session had turned learning off
    given: str  # the digest of the model that the operator of a session last chose, if any
    in_use: bool  # a session was in the phase "use"
    paused: bool
    scaling: list[dict[str, Any]]  # a session's inputs since the last tick that changed its band scale


class Playlist:
    """Checks every file before any is played. `model` is the given one, or an untrained one that fits."""

    def __init__(
        self, recordings: Sequence[Recording], settings: Settings, wanted: Wanted, model: Model | None = None
    ) -> None:
        recordings = [_with_streams(_as_first_labelled(each, model), settings, model) for each in recordings]
        self.recordings = recordings = list(map(filled, recordings))
        self.wanted, first = wanted, recordings[0]
        named = [*wanted.targets, *filter(None, [wanted.states])]
        if ALL_LABELS in named:
            named += sorted(first.given)
        layout = _checked_layout(recordings, settings, named, model)
        self._ends = [recording.tick_ends(layout.rate, layout.features.step_ms) for recording in recordings]
        self.ticks_per_file = [len(ends) for ends in self._ends]
        self._labels: list[Sequence[Label | None]] = [[None] * count for count in self.ticks_per_file]
        self._bad = list(map(_marked_bad, recordings, self._ends))
        self.notes = [f"{recording.path}: {note}" for recording in recordings for note in recording.notes]
        if named:
            model = self._read_labels(wanted, layout, settings, model)
        if model is None:
            raise BadInput("There is nothing to learn. Give --target or --states; `bci-rt inspect` lists names.")
        self.model = model
        self.excluded = [self._left_out(recording, settings) for recording in recordings]
        self._maps = self._channel_maps(settings, named)
        in_use = set(layout.channels) - set(self.excluded[0])
        self.inputs = inputs_in_words(first.details, in_use, settings.source, named)
        if seconds := sum(bad.sum() for bad in self._bad) * layout.features.step_ms / 1000:
            self.notes.append(f"{seconds:.1f} s are marked as bad, and are neither learned nor scored.")
        if model.profile is None:
            self.notes += model.notices()
        if not model.version and (dropped := layout.bands_dropped(settings.features)):
            self.notes.append(dropped)

    def __len__(self) -> int:
        return sum(self.ticks_per_file)

    def label_checksum(self) -> int:
        """Studies store it, so the text that it is taken of must never change."""

        def text(label: Label | None) -> str:
            return f"Label(state={label.state!r}, target={label.target!r})" if label else "None"

        files = [f"[{', '.join(map(text, labels))}]" for labels in self._labels]
        return zlib.crc32(f"[{', '.join(files)}]".encode())

    def __iter__(self) -> Iterator[RecordedTick]:
        for file, (recording, ends) in enumerate(zip(self.recordings, self._ends, strict=True)):
            starts, own_run = _tick_starts(recording, ends)
            # What a session began without, its operator may have included later. Its orders tell when.
            configured = [orders for orders in recording.switches if not orders.scaling]
            at_start = {name for orders in configured[:2] for name in orders.excluded}
            always_excluded = [name for name in self.excluded[file] if name not in at_start]
            in_force = np.searchsorted([each.sample for each in recording.switches], ends, "right") - 1
            for first in range(0, len(ends), _TICKS_PER_READ):
                ticks = range(first, min(first + _TICKS_PER_READ, len(ends)))
                offset, stop = int(starts[first]), int(ends[ticks[-1]]) + 1
                samples, stamps = (
                    self._maps[file](recording.read(offset, stop)),
                    recording.times(np.arange(offset, stop)),
                )
                for tick in ticks:
                    own = slice(starts[tick] - offset, ends[tick] + 1 - offset)
                    label, starts_run = self._labels[file][tick], starts[tick] == own_run[tick]
                    orders = recording.switches[in_force[tick]]
                    since = recording.switches[in_force[tick - 1] + 1 if tick else 0 : in_force[tick] + 1]
                    yield RecordedTick(
                        samples[own],
                        stamps[own],
                        label,
                        bool(starts_run),
                        marked_bad=bool(self._bad[file][tick]),
                        excluded=[*always_excluded, *orders.excluded],
                        frozen=not orders.adapting,
                        given=orders.given,
                        in_use=orders.in_use,
                        paused=orders.paused,
                        scaling=[each.scaling for each in since if each.scaling],
                    )

    def _left_out(self, recording: Recording, settings: Settings) -> list[str]:
        asked_for = set(map(canonical, settings.source.channels or ()))
        bad = [c.label for c in recording.details if c.bad and canonical(c.label) not in asked_for]
        return excluded_from(self.model.layout, [*settings.source.exclude, *bad])

    def _read_labels(self, wanted: Wanted, layout: Layout, settings: Settings, model: Model | None) -> Model:
        """Label every tick. Return the given model, which must fit the labels, or an untrained one for them."""
        pairs = zip(self.recordings, self._ends, strict=True)
        columns = [read_columns(recording, ends, wanted.targets, wanted.states) for recording, ends in pairs]
        first = columns[0]
        for index, recording in enumerate(self.recordings):
            with _naming(recording):
                columns[index] = matched(columns[index], first, layout.targets or first.names)
            self._bad[index] |= columns[index].bad
            self.notes += [f"{recording.path}: {note}" for note in columns[index].notes]
        known = model is not None and self.recordings[0].format == SESSION_FORMAT  # one of free use has no labels
        labelling = Labelling(columns, model.limbs if model else settings.task.limbs, wanted.idle, known)
        self._labels = [labelling.labels(each) for each in columns]
        if model is None:
            self.notes += labelling.notes
            layout = layout.model_copy(update={"targets": first.names or None})
            return Model.untrained(layout, labelling.limbs, labelling.gated)
        if (model.limbs, model.gated) != (labelling.limbs, labelling.gated):
            raise BadInput(
                f"The model has the states {', '.join(model.states)} and the outputs {model.limbs}, but "
                f"--target and --states give {labelling.limbs}. Name what it was calibrated with."
            )
        return model

    def _channel_maps(self, settings: Settings, targets: Sequence[str]) -> list[SignalMap]:
        maps: list[SignalMap] = []
        for recording, excluded in zip(self.recordings, self.excluded, strict=True):
            unused = [*excluded, *targets]
            earlier = maps[-1] if maps else None
            with _naming(recording):
                maps.append(SignalMap(recording.details, recording.rate, self.model, settings.source, unused, earlier))
            self.notes += [f"{recording.path}: {notice}" for notice in maps[-1].notices]
        return maps


def _checked_layout(
    recordings: Sequence[Recording], settings: Settings, targets: Sequence[str], model: Model | None
) -> Layout:
    """Return the model's layout, or a new one for the first recording."""
    first = recordings[0]
    if first.rate < SLOWEST_RATE:
        raise BadInput(f"{first.path} seems to run at {first.rate:g} Hz, so its times are no seconds. Give --rate.")
    if model:
        model.layout.require_features(settings.features)
        if inputs := excluded_from(model.layout, targets):
            raise BadInput(f"{inputs[0]} is an input of this model, so it cannot be its target too.")
    layout = model.layout if model else choose_layout(first.details, first.rate, settings, targets)
    require_known(settings.source.exclude, [*layout.channels, *(c for each in recordings for c in each.channels)])
    return layout


@contextmanager
def _naming(recording: Recording) -> Iterator[None]:
    try:
        yield
    except BadInput as error:
        raise BadInput(f"{recording.path}: {error}") from None


def _with_streams(recording: Recording, settings: Settings, model: Model | None) -> Recording:
    details = streams_by_label(recording.details, settings.source, model)
    if not any(channel.stream for channel in details):
        return recording
    return replace(recording, details=tuple(labelled_as_in(model.layout, details) if model else details))


def _as_first_labelled(recording: Recording, model: Model | None) -> Recording:
    """A model in version 1 of its format knows the channels of some formats only by their place, as ch1 and so on."""
    places = numbered(len(recording.details))
    if not model or not model.version or model.profile or not set(model.layout.channels) <= set(places):
        return recording
    if not recording.format.startswith(("NWB", "MATLAB")) or recording.channels == places:
        return recording
    details = tuple(
        replace(channel, label=place) if place in model.layout.channels else channel
        for channel, place in zip(recording.details, places, strict=True)
    )
    note = "The model was made before these channels' labels were read, so they are matched by their order."
    return replace(recording, details=details, notes=(*recording.notes, note))


def _tick_starts(recording: Recording, ends: Array) -> tuple[Array, Array]:
    """Return the first sample of each tick, and that of the run which it lies in."""
    run_starts = np.array([start for start, _ in recording.runs()])
    own_run = run_starts[np.searchsorted(run_starts, ends, "right") - 1]
    return np.maximum(np.append(0, ends[:-1] + 1), own_run), own_run


def _marked_bad(recording: Recording, ends: Array) -> Array:
    starts, _ = _tick_starts(recording, ends)
    return bad_stretches(recording, recording.times(starts), recording.times(ends))
