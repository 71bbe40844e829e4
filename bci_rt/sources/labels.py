"""What `--target` and `--states` name, aligned with a recording's ticks."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bci_rt.arrays import Array
from bci_rt.decoding.values import Label
from bci_rt.errors import BadInput, listing, suggestion
from bci_rt.settings import IDLE, TaskSettings
from bci_rt.sources.channels import find
from bci_rt.sources.recording import Read, Recording, Series
from bci_rt.text import canonical

ANNOTATIONS = "annotations"
_RESTING = (IDLE, "rest", "t0", "0")  # the states that are taken for idle, unless the user names one
_MOST_STATES = 16
_LONGEST_HOLD_SECONDS = 60  # before the signal starts, for the last of a series of events


def label_names(recording: Recording) -> list[str]:
    """Return the names that `--target` and `--states` can take."""
    annotated = any(not is_bad(annotation.text) for annotation in recording.annotations)
    return list(dict.fromkeys([*recording.columns, *recording.series, *[ANNOTATIONS] * annotated, *recording.channels]))


def bad_stretches(recording: Recording, starts: Array, stops: Array) -> Array:
    """Return which stretches of time touch an annotation that marks the signal as bad."""
    bad = np.zeros(len(starts), bool)
    for annotation in recording.annotations:
        if is_bad(annotation.text):
            bad |= (stops >= annotation.start) & (starts <= annotation.stop)
    return bad


def is_bad(text: str) -> bool:
    return canonical(text).startswith("bad") or "bad interval" in canonical(text)


@dataclass(frozen=True)
class Columns:
    """One recording's targets (ticks, columns; NaN is unknown) and states (ticks; "" is unknown)."""

    targets: Array
    states: Array | None


def read_columns(recording: Recording, ends: Array, targets: Sequence[str], states: str | None) -> Columns:
    """Return the values at the samples `ends`."""
    names = label_names(recording)
    wanted = [(name, "--target") for name in targets] + [(name, "--states") for name in filter(None, [states])]
    for name, option in wanted:
        if canonical(name) not in map(canonical, names):
            remedy = "Give a file of targets with --labels." if Path(name).is_file() else suggestion(name, names)
            raise BadInput(f"{option}: {recording.path} has nothing called {name}. {remedy}")
    found = [names[find([name], names, option)[0]] for name, option in wanted]
    # All channels are read in one pass over the file.
    channels = [name for name in found if name in recording.channels]
    places = find(channels, recording.channels, "--target")
    rows = _rows_at(recording, lambda start, stop: recording.read(start, stop)[:, places], ends) if places else None
    values = []
    for name, (_, option) in zip(found, wanted, strict=True):
        if rows is not None and name in channels:
            values.append(rows[:, [channels.index(name)]])
        elif name in recording.columns:
            values.append(_rows_at(recording, recording.columns[name], ends))
        else:
            values.append(_series_at(recording, name, recording.times(ends), interpolate=option == "--target"))
        if option == "--target" and values[-1].dtype.kind != "f":
            raise BadInput(f"--target: {name} in {recording.path} holds text. Use it with --states.")
    words = _as_words(values.pop(), found[-1]) if states else None
    return Columns(np.hstack([np.zeros((len(ends), 0)), *values]), words)


def _rows_at(recording: Recording, read: Read, samples: Array) -> Array:
    parts = []
    for start, block in recording.blocks(read):
        inside = slice(*np.searchsorted(samples, [start, start + len(block)]))
        parts.append(block.reshape(len(block), -1)[samples[inside] - start])
    rows = np.concatenate(parts)
    return rows.astype(str if rows.dtype.kind in "USO" else float)


def _series_at(recording: Recording, name: str, times: Array, interpolate: bool) -> Array:
    series = recording.series[name]() if name in recording.series else _annotation_series(recording)
    if not len(series.times):
        raise BadInput(f"{name} in {recording.path} is empty. Choose another; `bci-rt inspect` lists them.")
    early = times.min(initial=np.inf) - series.times[-1]
    if len(times) and (series.times[0] > times.max() or early > (_LONGEST_HOLD_SECONDS if series.held else 0)):
        raise BadInput(
            f"{name} runs from {series.times[0]:.1f} to {series.times[-1]:.1f} s, but the signal of "
            f"{recording.path} from {times.min():.1f} to {times.max():.1f} s. They are on different clocks "
            "(Unix time and LSL time?) or in different units. Stamp both with one clock, in seconds."
        )
    return series.at(times, interpolate)


def _annotation_series(recording: Recording) -> Series:
    marks = [annotation for annotation in recording.annotations if not is_bad(annotation.text)]
    return Series.of_intervals(*map(np.array, zip(*marks, strict=True)))


def _as_words(values: Array, name: str) -> Array:
    if values.shape[1] != 1:
        raise BadInput(f"--states: {name} has {values.shape[1]} columns. Name one that holds a state per row.")
    if values.dtype.kind == "f":
        return np.array([f"{value + 0:g}" if np.isfinite(value) else "" for value in values[:, 0]], str)
    return np.char.strip(values[:, 0])


class Labelling:
    """Works out the task that labelled recordings describe, and turns their columns into labels.

    Without states there is one limb. With them, each state but idle is a limb. It gets its own columns of
    the target if `limbs` names the states and their sizes add up to the target's; otherwise all columns.
    """

    def __init__(self, columns: Sequence[Columns], limbs: dict[str, int], idle: str | None = None) -> None:
        widths = {each.targets.shape[1] for each in columns}
        if len(widths) > 1:
            raise BadInput(f"The target has {listing(map(str, sorted(widths)))} columns in different files.")
        width = widths.pop()
        self.gated = columns[0].states is not None
        self._names: dict[str, str] = {}
        if self.gated:
            self._names = _state_names(
                {str(s) for each in columns for s in np.unique(np.asarray(each.states))}, limbs, idle
            )
        moving = list(dict.fromkeys(name for name in self._names.values() if name != IDLE))
        if set(moving) <= limbs.keys() and self.gated and sum(limbs.values()) == width:
            self.limbs, stops = limbs, np.cumsum(list(limbs.values()))
            self._columns = {limb: slice(stop - limbs[limb], stop) for limb, stop in zip(limbs, stops, strict=True)}
        else:
            known = set(moving) <= limbs.keys() and set(limbs.values()) == {width} and self.gated
            self.limbs = dict.fromkeys(limbs if known else moving or [next(iter(limbs))], width)
            self._columns = dict.fromkeys(self.limbs, slice(None))

    def labels(self, columns: Columns) -> list[Label | None]:
        states = [next(iter(self.limbs))] * len(columns.targets)
        if columns.states is not None:
            states = [self._names.get(str(state), "") for state in columns.states]
        return [self._label(state, row) for state, row in zip(states, columns.targets, strict=True)]

    def _label(self, state: str, row: Array) -> Label | None:
        if state not in self.limbs:
            return Label(IDLE) if state else None
        target = row[self._columns[state]]
        return Label(state, tuple(target.tolist())) if (np.abs(target) < 1e15).all() else None


def _state_names(found: set[str], limbs: dict[str, int], idle: str | None) -> dict[str, str]:
    """Map the states in the files to those of the task. Numbers count the limbs of a configured task."""
    spellings = {state: canonical(state) for state in sorted(found - {""})}
    distinct = set(spellings.values())
    if not 2 <= len(distinct) <= _MOST_STATES:
        raise BadInput(
            f"--states finds {len(distinct)} states ({listing(spellings)}), and needs 2 to {_MOST_STATES}. "
            "Name something that holds one state per moment; `bci-rt inspect` lists the choices."
        )
    if idle is not None and canonical(idle) not in distinct:
        raise BadInput(f"--idle: there is no state {idle}. {suggestion(idle, spellings)}")
    resting = canonical(idle) if idle else next((name for name in _RESTING if name in distinct), None)
    names = {word: state for state, word in spellings.items()}
    if limbs != TaskSettings().limbs and not distinct & set(map(canonical, limbs)):
        names |= {str(number): limb for number, limb in enumerate(limbs, 1)}
    names |= {canonical(limb): limb for limb in limbs} | {IDLE: IDLE}
    return {state: IDLE if word == resting else names[word] for state, word in spellings.items()}
