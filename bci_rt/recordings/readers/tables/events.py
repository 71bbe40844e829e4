"""A table of events or targets, as series and as stretches of bad signal."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import BadInput
from bci_rt.recordings.event_names import bad_among, bad_in_column, is_cue, is_flag, is_join, names_events
from bci_rt.recordings.labels import ALL_LABELS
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
        starts, notes = origin + self.times * unit, list(self.notes)
        if timeless := np.count_nonzero(~np.isfinite(starts)):
            notes.append(f"{self.path.name} gives no time for {timeless} of its rows, which are left out.")
        columns = [each for each in self.columns if canonical(each.name) not in COUNTERS]
        duration = next((each for each in columns if stem_and_unit(each.name)[0] == "duration"), None)
        durations = None
        if duration is not None:
            columns = [each for each in columns if each is not duration]
            durations = self._durations(duration, starts, unit, notes)
        elif self.onsets and (end := next((each for each in columns if self._are_ends(each)), None)):
            columns = [each for each in columns if each is not end]
            durations = (numbers_in(end.values.astype(str).tolist()) - self.times) * unit
        texts = [each for each in columns if each.values.dtype.kind == "U" and not is_flag(each.name)]
        bad, remarks, joins = np.zeros(len(starts), bool), np.zeros(len(starts), bool), list[Annotation]()
        for each in columns:
            sole = len(texts) == 1 and each is texts[0]
            bad |= bad_among(each.values) if sole else bad_in_column(each.name, each.values)
            if each.values.dtype.kind == "U" and (sole or names_events(each.name)):
                for word in (word for word in np.unique(each.values).tolist() if not is_cue(word)):
                    remarks |= each.values == word
                    joins += [Annotation(at, at, word) for at in starts[each.values == word] if is_join(word)]
        if remarks.any():  # on the recording itself, which are no events
            bad, starts = bad[~remarks], starts[~remarks]
            durations = None if durations is None else durations[~remarks]
            columns = [replace(each, values=each.values[~remarks]) for each in columns]

        texts = [each for each in columns if each.values.dtype.kind == "U"]
        named = {each.name: _typed(np.where(bad, "", each.values)) for each in texts}
        named = {each.name: named.get(each.name, each.values) for each in columns}
        load = partial(self._series, starts, durations, bad)
        series: dict[str, Callable[[], Series]] = {name: partial(load, values) for name, values in named.items()}
        numeric = {name: values for name, values in named.items() if _mostly_numbers(values) and not is_flag(name)}
        if numeric and as_target:
            series.setdefault(ALL_LABELS, lambda: replace(load(self._side_by_side(numeric)), labels=tuple(numeric)))
        last = float(recording.times(np.array([recording.length - 1]))[0])
        return replace(
            recording,
            series=recording.series | series if as_target else series | recording.series,
            annotations=(*recording.annotations, *joins, *self._bad_marks(starts, durations, bad, last)),
            notes=(*recording.notes, *notes),
        )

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

    def _series(self, starts: Array, durations: Array | None, bad: Array, values: Array) -> Series:
        """A bad row is no event of any column. Without durations it ends the row before, and has no value."""
        text = values.dtype.kind == "U"
        rows = np.where(bad[:, None], "" if text else np.nan, values.reshape(len(values), -1))
        if durations is not None:
            return Series.of_intervals(starts, starts + durations, rows)
        kept = (rows[:, 0] != "") | bad if text and self.onsets else slice(None)
        return Series.of(starts[kept], rows[kept])

    def _side_by_side(self, columns: dict[str, Array]) -> Array:
        for name, values in columns.items():
            if values.dtype.kind == "U":
                word = next(iter(values[np.isnan(numbers_in(values.tolist())) & (values != "")]), max(values, key=len))
                raise BadInput(
                    f"{self.path}, column {name}: {str(word)[:30]!r} is not a plain number. Correct it, or name the "
                    "columns to use with --target or --states."
                )
        return np.transpose(list(columns.values()))

    def _bad_marks(self, starts: Array, durations: Array | None, bad: Array, end: float) -> list[Annotation]:
        """A bad row whose duration is not known lasts until the next row. Those that follow on are joined."""
        timed = np.isfinite(starts)
        later = np.unique(starts[timed])
        until_next = np.append(later - 1e-6, max(end, later.max(initial=end)))[np.searchsorted(later, starts, "right")]
        stops = until_next if durations is None else np.where(durations >= 0, starts + durations, until_next)
        marks: list[Annotation] = []
        for start, stop in sorted(zip(starts[bad & timed].tolist(), stops[bad & timed].tolist(), strict=True)):
            if marks and start <= marks[-1].stop + 2e-6:
                marks[-1] = marks[-1]._replace(stop=max(stop, marks[-1].stop))
            else:
                marks.append(Annotation(start, stop, f"bad: marked in {self.path.name}"))
        return marks


def _typed(words: Array) -> Array:
    """Return numbers if all are ones that a float holds. Among words, 1.0 and 1 are one code."""
    distinct, places = np.unique(words, return_inverse=True)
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
