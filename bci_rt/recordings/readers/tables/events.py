"""A table of events or targets, as series and as stretches of bad signal."""

import re
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import filterfalse
from pathlib import Path

import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import BadInput
from bci_rt.recordings.event_names import bad_among, bad_in_column, is_cue, is_flag, is_join, names_events
from bci_rt.recordings.labels import ALL_LABELS
from bci_rt.recordings.readers.common import Loaders, extended
from bci_rt.recordings.readers.tables.cells import COUNTERS, SECONDS_PER, stem_and_unit
from bci_rt.recordings.readers.tables.tsv import Tsv, numbers_in, words_in
from bci_rt.recordings.recording import Annotation, Recording, Series
from bci_rt.sources.clock import unix_unit
from bci_rt.text import canonical

_ENDS = ("offset", "end", "stop", "end_time", "stop_time")
_WHOLE = re.compile(r"(?<=\d)\.0*$")
_TOO_LONG = 10  # times the usual step between rows, for a duration to be in seconds


@dataclass(frozen=True)
class Column:
    name: str
    unit: str
    values: Array  # numbers or words; NaN or "" is unknown


@dataclass(frozen=True)
class _Rows:
    """When each row of a table begins and how long it lasts, in seconds, and whether it is marked as bad."""

    starts: Array
    durations: Array | None
    bad: Array
    onsets: bool

    def series(self, values: Array) -> Series:
        """A bad row has no value in any column. Without durations, it still ends the row before it."""
        text = values.dtype.kind == "U"
        rows = np.where(self.bad[:, None], "" if text else np.nan, values.reshape(len(values), -1))
        if self.durations is not None:
            return Series.of_intervals(self.starts, self.starts + self.durations, rows)
        kept = (rows[:, 0] != "") | self.bad if text and self.onsets else slice(None)
        return Series.of(self.starts[kept], rows[kept])

    def bad_marks(self, end: float, text: str) -> list[Annotation]:
        """A bad row whose duration is not known lasts until the next row. Those that touch are joined."""
        timed = np.isfinite(self.starts)
        later = np.unique(self.starts[timed])
        stops = np.append(later - 1e-6, later.max(initial=end))[np.searchsorted(later, self.starts, "right")]
        if self.durations is not None:
            stops = np.where(self.durations >= 0, self.starts + self.durations, stops)
        marked = self.bad & timed
        marks: list[Annotation] = []
        for start, stop in sorted(zip(self.starts[marked].tolist(), stops[marked].tolist(), strict=True)):
            if marks and start <= marks[-1].stop + 2e-6:
                marks[-1] = marks[-1]._replace(stop=max(stop, marks[-1].stop))
            else:
                marks.append(Annotation(start, stop, text))
        return marks


@dataclass(frozen=True)
class Events:
    """Rows with a time each. With a `duration` column, a row lasts for that long and no longer."""

    path: Path
    times: Array  # as written
    unit: float  # the seconds in 1 of them
    columns: list[Column]
    onsets: bool = False  # the rows are events, not samples, even without durations
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of_tsv(cls, path: Path) -> "Events":
        table = Tsv(path, "onset")
        columns = [Column(*each) for each in zip(table.names, table.units, map(words_in, table.columns), strict=True)]
        onset = columns.pop(list(map(canonical, table.names)).index("onset"))
        notes = table.notes_on([*table.names, *(cell for cells in table.columns for cell in cells)])
        unit = SECONDS_PER.get(canonical(onset.unit), 1.0)
        return cls(path, numbers_in(onset.values.tolist()), unit, columns, onsets=True, notes=notes)

    def added_to(self, recording: Recording, origin: float = 0.0, as_target: bool = True) -> Recording:
        """Add each column as a series, and the rows marked bad as annotations. The times count from `origin`."""
        if not len(self.times):
            return recording
        unit = self.unit * unix_unit(self.times * self.unit)
        starts = origin + self.times * unit
        notes = list(self.notes)
        if timeless := np.count_nonzero(~np.isfinite(starts)):
            notes.append(f"{self.path.name} gives no time for {timeless} of its rows, which are left out.")
        columns, durations = self._split_off_durations(starts, unit, notes)
        bad, cues, joins = _classify_rows(columns, starts)
        rows = _Rows(starts[cues], None if durations is None else durations[cues], bad[cues], self.onsets)

        named = {each.name: _typed(each.values[cues], rows.bad) for each in columns}
        series: Loaders = {name: partial(rows.series, values) for name, values in named.items()}
        if not as_target:
            series |= recording.series
        elif numeric := {name: each for name, each in named.items() if _mostly_numbers(each) and not is_flag(name)}:
            series.setdefault(ALL_LABELS, partial(self._side_by_side, rows, numeric))
        _, last = recording.span
        return extended(recording, series, joins + rows.bad_marks(last, f"bad: marked in {self.path.name}"), notes)

    def _split_off_durations(self, starts: Array, unit: float, notes: list[str]) -> tuple[list[Column], Array | None]:
        """Return the columns of labels, and the seconds that each row lasts if a column gives durations or ends."""
        columns = [each for each in self.columns if canonical(each.name) not in COUNTERS]
        for column in columns:
            if stem_and_unit(column.name)[0] == "duration":
                return [each for each in columns if each is not column], self._durations(column, starts, unit, notes)
        for column in columns:
            if self.onsets and self._are_ends(column):
                ends = numbers_in(column.values.astype(str).tolist())
                return [each for each in columns if each is not column], (ends - self.times) * unit
        return columns, None

    def _are_ends(self, column: Column) -> bool:
        if stem_and_unit(column.name)[0] not in _ENDS:
            return False
        ends = numbers_in(column.values.astype(str).tolist())
        return bool((ends > self.times).any() and not (ends < self.times).any())

    def _durations(self, column: Column, starts: Array, time_unit: float, notes: list[str]) -> Array:
        values = column.values
        if values.dtype.kind == "U":
            values = numbers_in(column.values.tolist())
            for word in column.values[np.isnan(values) & (column.values != "")][:1].tolist():
                notes.append(
                    f"{self.path.name} has durations that are no numbers, such as {word!r}. They count as n/a."
                )
        unit = canonical(column.unit) or stem_and_unit(column.name)[1]
        if unit in SECONDS_PER or time_unit == 1 or not (values > 0).any():
            return values * SECONDS_PER.get(unit, 1.0)
        steps = np.diff(np.unique(starts[np.isfinite(starts)]))
        like_times = np.median(values[values > 0]) > _TOO_LONG * (np.median(steps) if len(steps) else 10)
        notes.append(
            f"The durations in {self.path.name} are taken to be in {'the unit of its times' if like_times else 's'}. "
            "To say otherwise, call the column duration_s or duration_ms."
        )
        return values * time_unit if like_times else values

    def _side_by_side(self, rows: _Rows, columns: dict[str, Array]) -> Series:
        for name, values in columns.items():
            if values.dtype.kind == "U":
                word = next(iter(values[np.isnan(numbers_in(values.tolist())) & (values != "")]), max(values, key=len))
                raise BadInput(
                    f"{self.path}, column {name}: {str(word)[:30]!r} is not a plain number. Correct it, or name the "
                    "columns to use with --target or --states."
                )
        return replace(rows.series(np.transpose(list(columns.values()))), labels=tuple(columns))


def _classify_rows(columns: list[Column], starts: Array) -> tuple[Array, Array, list[Annotation]]:
    """Return which rows are bad, which are cues and not the recorder's own remarks, and the joins among the latter."""
    texts = [each for each in columns if each.values.dtype.kind == "U" and not is_flag(each.name)]
    bad = np.zeros(len(starts), bool)
    cues = np.ones(len(starts), bool)
    joins: list[Annotation] = []
    for each in columns:
        only_text = len(texts) == 1 and each is texts[0]
        bad |= bad_among(each.values) if only_text else bad_in_column(each.name, each.values)
        if each.values.dtype.kind == "U" and (only_text or names_events(each.name)):
            for word in filterfalse(is_cue, np.unique(each.values).tolist()):
                cues &= each.values != word
                joins += [Annotation(at, at, word) for at in starts[each.values == word] if is_join(word)]
    return bad, cues, joins


def _typed(values: Array, bad: Array) -> Array:
    """Return text as numbers, if outside the bad rows a float can hold all of it. Among words, 1.0 and 1 are one."""
    if values.dtype.kind != "U":
        return values
    distinct, places = np.unique(np.where(bad, "", values), return_inverse=True)
    numbers = numbers_in(distinct.tolist())
    if (np.isnan(numbers) == (distinct == "")).all() and not (np.abs(numbers[np.char.isdigit(distinct)]) > 2**53).any():
        return numbers[places]
    pairs = zip(distinct.tolist(), numbers, strict=True)
    return np.array([word if np.isnan(number) else _WHOLE.sub("", word) for word, number in pairs], str)[places]


def _mostly_numbers(values: Array) -> bool:
    if values.dtype.kind == "f":
        return not np.isnan(values).all()
    distinct, counts = np.unique(values[values != ""], return_counts=True)
    return counts[~np.isnan(numbers_in(distinct.tolist()))].sum() >= counts.sum() / 2
