"""Values on their own time base: a sampled target, markers, or events with durations."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bci_rt.arrays import Array
from bci_rt.model.layout import Source
from bci_rt.recordings.event_names import bad_among
from bci_rt.recordings.stamps import in_seconds, sample_times
from bci_rt.sources.channels import Unlabelled
from bci_rt.sources.clock import LONGEST_GAP

_SAME_TIME = 5e-7  # seconds; Unix time is no finer as a float
_FEWEST_CUES = 4


@dataclass(frozen=True)
class Series:
    """Values on their own time base, in the recording's seconds: a target, or states."""

    times: Array
    values: Array  # (n, columns) of numbers, or (n, 1) of text; NaN or "" is unknown
    held: bool = False  # each value lasts until the next, however long that is
    notes: tuple[str, ...] = ()  # for the user who names it
    labels: tuple[str, ...] = ()  # of the columns, where the file gives them
    source: Source | None = None  # the stream that it comes from

    def at(self, times: Array, interpolate: bool) -> Array:
        """Return the values at some times: unknown outside the series and inside its gaps."""
        unknown = _unknown(self.values)
        if not len(self.times):
            return np.full((len(times), self.values.shape[1]), unknown)
        before = np.searchsorted(self.times, times + _SAME_TIME, "right") - 1
        known = before >= 0
        before = before.clip(0)
        values = self.values[before]
        if not self.held:
            after = (before + 1).clip(max=len(self.times) - 1)
            since, span = times - self.times[before], self.times[after] - self.times[before]
            between = (span > 0) & (span <= LONGEST_GAP * self._step)
            known &= between | (since < self._step) | (since <= _SAME_TIME)
            if interpolate and values.dtype.kind == "f":
                mix = between & (since > _SAME_TIME)
                values[mix] += (since[mix] / span[mix])[:, None] * (self.values[after[mix]] - values[mix])
        return np.where(known[:, None], values, unknown)

    @classmethod
    def of(cls, times: Array, values: Array, held: bool = False) -> "Series":
        """Make one from rows in any order. Text is held, and so are values that come less than once a second."""
        rows = as_rows(values)
        held = held or rows.dtype.kind != "f"
        times = in_seconds(times) if held else sample_times(times)
        order = np.argsort(times, kind="stable")
        order = order[np.isfinite(times[order])]
        series = cls(times[order], rows[order])
        return replace(series, held=held or series._step > 1)

    @classmethod
    def of_intervals(cls, starts: Array, stops: Array, values: Array) -> "Series":
        """Make one from events. Those with no start or no value do not count.

        Of the events that last, the one that began last holds, and the outer one resumes after it. A bad one beats
        all others. An instant holds until the next event begins, unless it falls inside one that lasts.
        """
        starts, stops, rows = in_seconds(starts), in_seconds(stops), as_rows(values)
        lasting = stops > starts
        bad = bad_among(rows[:, 0])
        counts = np.isfinite(starts) & is_known(rows).any(axis=1) & (lasting | ~bad)
        if not counts.any():
            return cls(np.zeros(0), rows[:0], held=True)
        order = np.lexsort((np.where(lasting, -stops, np.inf), starts))
        order = order[counts[order]]
        starts, stops, rows, lasting, bad = (each[order] for each in (starts, stops, rows, lasting, bad))

        hidden = _hidden_instants(starts, np.where(lasting & ~bad, stops, -np.inf), rows) & ~lasting
        beginnings = np.append(starts[~bad & ~hidden], np.inf)
        instants = ~lasting & ~hidden
        stops = stops.astype(float)
        stops[instants] = beginnings[np.cumsum(~bad & ~hidden)[instants]]

        edges = np.unique(np.concatenate([starts[~hidden], stops[~hidden]]))
        edges = edges[np.diff(edges, append=np.finfo(float).max) > 2 * _SAME_TIME]
        shown = np.full((len(edges), rows.shape[1]), _unknown(rows), rows.dtype)
        first, last = np.searchsorted(edges, starts), np.searchsorted(edges, stops)
        for event in (*np.flatnonzero(~bad & ~hidden), *np.flatnonzero(bad)):
            shown[first[event] : last[event]] = rows[event]
        note = f"{hidden.sum()} events with no duration fall inside events that last, and are passed over."
        return cls(edges, shown, held=True, notes=(note,) if hidden.any() else ())

    def interrupted(self, time: float) -> "Series":
        """Return it with no value from `time` until its next row."""
        row = np.searchsorted(self.times, time, "right")
        values = np.insert(self.values, row, _unknown(self.values), axis=0)
        return replace(self, times=np.insert(self.times, row, time), values=values)

    def one_hot(self) -> Array | None:
        """If each row marks at most one labelled column, return that column's label for each row, or ""."""
        labelled = self.labels and not any(isinstance(label, Unlabelled) for label in self.labels)
        if not labelled or self.values.dtype.kind != "f":
            return None
        marked = np.nan_to_num(self.values) != 0
        if (marked.sum(axis=1) > 1).any():
            return None
        return np.where(marked.any(axis=1), np.array(self.labels)[marked.argmax(axis=1)], "")

    @cached_property
    def _step(self) -> float:
        return float(np.median(np.diff(self.times))) if len(self.times) > 1 else 0.0


def as_rows(values: Array) -> Array:
    """Return rows of floats or of text. Whole numbers that a float would round become text."""
    rows = values.reshape(len(values), -1 if len(values) else 1)
    too_large = rows.dtype.kind in "iu" and rows.size and max(int(rows.max()), -int(rows.min())) > 2**53
    return rows.astype(str if too_large or rows.dtype.kind in "USO" else float)


def is_known(values: Array) -> Array:
    return ~np.isnan(values) if values.dtype.kind == "f" else values != ""


def _unknown(values: Array) -> float | str:
    return np.nan if values.dtype.kind == "f" else ""


def _hidden_instants(starts: Array, stops: Array, rows: Array) -> Array:
    """Return which events begin while one lasts. One that alone spans a whole run of cues hides none of them."""
    lasting = np.isfinite(stops)
    cues = rows[~lasting]
    if lasting.sum() == 1 and len(cues) >= _FEWEST_CUES and (cues != cues[0]).any():
        (run,) = np.flatnonzero(lasting)
        if starts[run] == starts[0] and stops[run] >= starts[-1]:
            return np.zeros(len(starts), bool)
    latest_stop = np.maximum.accumulate(stops)[np.searchsorted(starts, starts + _SAME_TIME, "right") - 1]
    return starts < latest_stop - 2 * _SAME_TIME
