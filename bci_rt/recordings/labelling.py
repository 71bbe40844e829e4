"""From the targets and states of recordings to a task, and to a label for each tick."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import BadInput, listing, suggestion
from bci_rt.model.layout import Source
from bci_rt.model.values import Label
from bci_rt.recordings.event_names import description
from bci_rt.settings import IDLE, TaskSettings
from bci_rt.text import canonical

BETWEEN = "between"  # as the idle state: the time that no event covers
_RESTING = (IDLE, "rest", "t0", "0")  # the states that are taken for idle, unless the user names one
_MARKER_TYPES = ("comment/", "stimulus/", "response/")  # BrainVision's
_MOST_STATES = 16


@dataclass(frozen=True)
class Columns:
    """One recording's targets (ticks, columns; NaN is unknown) and states (ticks; "" is unknown)."""

    targets: Array
    states: Array | None
    bad: Array | bool = False  # the ticks that are marked as bad
    notes: tuple[str, ...] = ()
    names: tuple[str, ...] = ()  # of the targets' columns
    sources: dict[str, Source] = field(default_factory=dict)  # the streams behind the names that the user gave

    @property
    def eventless(self) -> Array:
        """The ticks that no event covers."""
        return (np.asarray(self.states) == "") & ~np.asarray(self.bad)

    @property
    def has_pauses(self) -> bool:
        """Whether any such tick follows an event."""
        return bool((self.eventless & np.logical_or.accumulate(np.asarray(self.states) != "")).any())


class Labelling:
    """Works out the task that labelled recordings describe, and turns their columns into labels.

    Without states there is one limb. With them, each state but idle is a limb. It gets its own columns of
    the target if `limbs` names the states and their sizes add up to the target's; otherwise all columns.
    If the task is `known`, the recordings need not show two of its states.
    """

    def __init__(
        self, columns: Sequence[Columns], limbs: dict[str, int], idle: str | None = None, known: bool = False
    ) -> None:
        widths = {each.targets.shape[1] for each in columns}
        if len(widths) > 1:
            raise BadInput(f"The target has {listing(map(str, sorted(widths)))} columns in different files.")
        width = widths.pop()
        self.gated = columns[0].states is not None
        self._names = _state_names(columns, limbs, idle, 0 if known else 2) if self.gated else {}
        self.notes: list[str] = []
        if self._names and IDLE not in self._names.values():
            self.notes.append(
                f"None of the states ({listing(self._names)}) is idle, so rest is not learned, and the model will "
                f"always choose a limb. Name the resting state with --idle.{_between_hint(columns)}"
            )
        moving = list(dict.fromkeys(name for name in self._names.values() if name != IDLE))
        if set(moving) <= limbs.keys() and self.gated and sum(limbs.values()) == width:
            self.limbs, stops = limbs, np.cumsum(list(limbs.values()))
            self._columns = {limb: slice(stop - limbs[limb], stop) for limb, stop in zip(limbs, stops, strict=True)}
        else:
            alike = set(moving) <= limbs.keys() and set(limbs.values()) == {width} and self.gated
            self.limbs = dict.fromkeys(limbs if alike else moving or [next(iter(limbs))], width)
            self._columns = dict.fromkeys(self.limbs, slice(None))

    def labels(self, columns: Columns) -> list[Label | None]:
        states = [next(iter(self.limbs))] * len(columns.targets)
        if columns.states is not None:
            pairs = zip(columns.states.tolist(), columns.eventless, strict=True)
            states = [self._names.get(state, "") if state or eventless else "" for state, eventless in pairs]
        return [self._label(state, row) for state, row in zip(states, columns.targets, strict=True)]

    def _label(self, state: str, row: Array) -> Label | None:
        if state not in self.limbs:
            return Label(IDLE) if state else None
        target = row[self._columns[state]]
        return Label(state, tuple(target.tolist())) if (np.abs(target) < 1e15).all() else None


def _state_names(columns: Sequence[Columns], limbs: dict[str, int], idle: str | None, fewest: int) -> dict[str, str]:
    """Map the states in the files to those of the task. Numbers count the limbs of a configured task."""
    found = {str(state) for each in columns for state in np.unique(np.asarray(each.states))}
    spellings = {state: canonical(state) for state in sorted(found - {""})}
    distinct = set(spellings.values())
    remarks = "".join(f" {note}" for note in columns[0].notes)
    between = idle is not None and canonical(idle) == BETWEEN and not _called(BETWEEN, distinct)
    if between and distinct and not any(each.has_pauses for each in columns):
        raise BadInput(
            f"--idle {BETWEEN}: each state lasts until the next, so there is no time between them. Name the resting "
            "one with --idle, or give --labels a table with the columns onset, duration and trial_type."
        )
    resting = _called(idle, distinct) if idle is not None and not between else _usually_resting(distinct)
    count = len(distinct - resting) + bool(resting or between)
    if not fewest <= count <= _MOST_STATES:
        raise BadInput(
            f"--states finds {count} states ({listing(spellings)}), and needs {fewest} to {_MOST_STATES}. "
            "Name something that holds one state per moment; `bci-rt inspect` lists the choices."
            f"{_between_hint(columns) if count == 1 and not resting else ''}{remarks}"
        )
    if idle is not None and not resting and not between:
        raise BadInput(f"--idle: there is no state {idle}. {suggestion(idle, spellings)}{remarks}")
    names = {word: state for state, word in spellings.items()}
    if limbs != TaskSettings().limbs:
        called = {limb: _called(limb, distinct) for limb in limbs}
        names |= {word: limb for limb, words in called.items() for word in words if len(words) == 1}
        if not any(called.values()):
            names |= {str(number): limb for number, limb in enumerate(limbs, 1)}
    names |= {canonical(limb): limb for limb in limbs} | {IDLE: IDLE}
    states = {state: IDLE if word in resting else names[word] for state, word in spellings.items()}
    return states | {"": IDLE} if between else states


def _called(name: str, states: Collection[str]) -> set[str]:
    """Return the states that a name means, with or without a marker's type in front."""
    name = canonical(name)
    if name in states:
        return {name}
    described = {state for state in states if description(state).replace(" ", "") == name.replace(" ", "")}
    return described or {state for state in states if state == description(name)}


def _usually_resting(states: Collection[str]) -> set[str]:
    """After any other type than a marker's, as in left/0, a number is no code."""
    for name in _RESTING:
        described = [state for state in states if description(state) == name]
        if found := {state for state in described if name.isalpha() or state.startswith((name, *_MARKER_TYPES))}:
            return found
    return set()


def _between_hint(columns: Sequence[Columns]) -> str:
    pauses = any(each.has_pauses for each in columns)
    return f" If the time between the events is rest, give --idle {BETWEEN}." if pauses else ""
