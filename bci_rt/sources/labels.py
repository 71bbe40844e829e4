"""What `--target` and `--states` name, aligned with a recording's ticks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bci_rt.arrays import Array
from bci_rt.decoding.values import Label
from bci_rt.errors import BadInput, listing, suggestion
from bci_rt.settings import IDLE, TaskSettings
from bci_rt.sources.channels import find
from bci_rt.sources.recording import Recording, Series
from bci_rt.text import canonical

ANNOTATIONS = "annotations"
_RESTING = (IDLE, "rest", "t0", "0")  # the states that are taken for idle, unless the user names one
_MOST_STATES = 16


def label_names(recording: Recording) -> list[str]:
    """Return the names that `--target` and `--states` can take."""
    annotated = any(not _is_bad(annotation.text) for annotation in recording.annotations)
    return [*recording.series, *[ANNOTATIONS] * annotated, *recording.channels]


def bad_stretches(recording: Recording, starts: Array, stops: Array) -> Array:
    """Return which stretches of time touch an annotation that marks the signal as bad."""
    bad = np.zeros(len(starts), bool)
    for annotation in recording.annotations:
        if _is_bad(annotation.text):
            bad |= (stops >= annotation.start) & (starts <= annotation.stop)
    return bad


def _is_bad(text: str) -> bool:
    return canonical(text).startswith("bad") or "bad interval" in canonical(text)


@dataclass(frozen=True)
class Columns:
    """One recording's targets (ticks, columns; NaN is unknown) and states (ticks; "" is unknown)."""

    targets: Array
    states: Array | None


def read_columns(recording: Recording, ends: Array, targets: Sequence[str], states: str | None) -> Columns:
    """Return the values at the samples `ends`."""
    names = label_names(recording)
    wanted = [(name, "--target") for name in targets] + [
        (name, "--states") for name in filter(None, [states])
    ]
    for name, option in wanted:
        if canonical(name) not in map(canonical, names):
            raise BadInput(f"{option}: {recording.path} has nothing called {name}. {suggestion(name, names)}")
    found = [names[find([name], names, option)[0]] for name, option in wanted]
    channels = [name for name in found if name in recording.channels]
    columns = dict(zip(channels, _channels_at(recording, channels, ends), strict=True))
    values = []
    for name, (_, option) in zip(found, wanted, strict=True):
        if name in columns:
            values.append(columns[name][:, None])
            continue
        series = recording.series[name]() if name in recording.series else _annotation_series(recording)
        numeric = series.values.dtype.kind == "f"
        if option == "--target" and not numeric:
            raise BadInput(f"--target: {name} in {recording.path} holds text. Use it with --states.")
        values.append(series.at(recording.times(ends), interpolate=option == "--target"))
    words = _as_words(values.pop(), found[-1]) if states else None
    return Columns(np.hstack([np.zeros((len(ends), 0)), *values]), words)


def _channels_at(recording: Recording, names: list[str], samples: Array) -> Array:
    values = np.empty((len(samples), len(names)))
    columns = [recording.channels.index(name) for name in names]
    for start, block in recording.blocks() if names else ():
        inside = slice(*np.searchsorted(samples, [start, start + len(block)]))
        values[inside] = block[samples[inside] - start][:, columns]
    return values.T


def _annotation_series(recording: Recording) -> Series:
    """An annotation lasts for its duration; one without lasts until the next."""
    marks = sorted(annotation for annotation in recording.annotations if not _is_bad(annotation.text))
    changes = []
    for mark, following in zip(marks, [*(mark.start for mark in marks[1:]), np.inf], strict=True):
        changes.append((mark.start, mark.text))
        if mark.start < mark.stop < following:
            changes.append((mark.stop, ""))
    times, texts = zip(*changes, strict=True)
    return Series(np.array(times), np.array(texts)[:, None], held=True)


def _as_words(values: Array, name: str) -> Array:
    if values.shape[1] != 1:
        raise BadInput(
            f"--states: {name} has {values.shape[1]} columns. Name one that holds a state per row."
        )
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
                {str(s) for each in columns for s in np.unique(each.states)}, limbs, idle
            )
        moving = list(dict.fromkeys(name for name in self._names.values() if name != IDLE))
        if set(moving) <= limbs.keys() and self.gated and sum(limbs.values()) == width:
            self.limbs, stops = limbs, np.cumsum(list(limbs.values()))
            self._columns = {
                limb: slice(stop - limbs[limb], stop) for limb, stop in zip(limbs, stops, strict=True)
            }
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
