"""CSV and TSV: a signal with one row per sample, or targets and states with a time column."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import BadInput, listing, suggestion
from bci_rt.sources.channels import Channel
from bci_rt.sources.readers.cells import MISSING, SECONDS_PER, Cells
from bci_rt.sources.readers.options import Options
from bci_rt.sources.recording import Recording, Series, in_microvolts, numbered, timing_of
from bci_rt.sources.spool import Spool
from bci_rt.text import canonical

ALL_LABELS = "labels"  # names all the numeric columns of a file of labels
TIME_NAMES = ("time", "times", "t", "timestamp", "timestamps", "time_stamp", "seconds", "onset")
_COUNTERS = ("", "index", "sample", "sample index", "unnamed: 0")


class _Table:
    """All cells as numbers in a spool. Text is stored as its place in `words`."""

    def __init__(self, path: Path, options: Options) -> None:
        cells = self.cells = Cells(path, options.decimal)
        self.names = cells.names if cells.has_header else numbered(cells.width)
        self.spool, self._words = Spool(cells.width, float), {"": 0}
        self.time, unit = self._time_column(options.time)
        times = [np.zeros(0)]
        for batch in cells.batches():
            columns = [
                cells.numbers(batch, column) if numeric else [self._code(row[column]) for _, row in batch]
                for column, numeric in enumerate(cells.numeric)
            ]
            self.spool.append(np.array(columns).T)
            if self.time is not None:
                times.append(np.multiply(columns[self.time], unit))
                for index in np.flatnonzero(~np.isfinite(times[-1]))[:1]:
                    raise BadInput(f"{path}, line {batch[index][0]}, has no time. Fill it in, or remove the line.")
        self.times = np.concatenate(times)

    def column(self, index: int, start: int, stop: int) -> Array:
        values = self.spool.read(start, stop)[:, index]
        return values if self.cells.numeric[index] else np.array(list(self._words))[values.astype(int)]

    def _code(self, text: str) -> int:
        return self._words.setdefault("" if text.casefold() in MISSING else text, len(self._words))

    def _time_column(self, asked: str | None) -> tuple[int | None, float]:
        """Return which column holds the times, and the seconds in its unit."""
        found = []
        for index, name in enumerate(map(canonical, self.names)):
            stem, _, suffix = name.replace(" ", "_").rpartition("_")
            stem, suffix = (stem, suffix) if suffix in SECONDS_PER and stem else (name.replace(" ", "_"), "s")
            if name == canonical(asked) if asked else stem in TIME_NAMES:
                found.append((index, canonical(self.cells.units[index]) or suffix))
        path = self.cells.path
        if asked and not found:
            raise BadInput(f"--time: {path} has no column {asked}. {suggestion(asked, self.names)}")
        if len(found) > 1:
            raise BadInput(f"{path} has times in {listing(self.names[i] for i, _ in found)}. Choose one with --time.")
        if found and (found[0][1] not in SECONDS_PER or not self.cells.numeric[found[0][0]]):
            raise BadInput(f"The times in {path} are not plain numbers of s, ms or us. Save them as seconds.")
        return (found[0][0], SECONDS_PER[found[0][1]]) if found else (None, 1.0)


def read(path: Path, options: Options) -> Recording:
    table = _Table(path, options)
    cells, stamps, rate, breaks = table.cells, None, options.rate, tuple[int, ...]()
    if table.spool.length < 2:
        raise BadInput(f"{path} holds fewer than two rows of numbers, so it is not a signal.")
    if table.time is not None:
        stamps, (rate, breaks) = table.times, timing_of(table.times, path)
    if rate is None:
        raise BadInput(f"{path} has no column of times, so its rate is unknown. Give --rate, or name one with --time.")
    others = [index for index in range(cells.width) if index != table.time]
    numeric = [i for i in others if cells.numeric[i] and canonical(table.names[i]) not in _COUNTERS]
    channels = [Channel(table.names[index], unit=cells.units[index]) for index in numeric]
    details, signal = in_microvolts(channels, lambda start, stop: table.spool.read(start, stop)[:, numeric])
    columns = {table.names[index]: partial(table.column, index) for index in others if not cells.numeric[index]}
    return Recording(
        path, "table", rate, details, table.spool.length, signal, stamps, breaks, {**columns}, notes=tuple(cells.notes)
    )


def label_series(path: Path, options: Options) -> dict[str, Callable[[], Series]]:
    """Return each column as a series. With a `duration` column, a row lasts for that long and no longer."""
    table = _Table(path, Options(decimal=options.decimal, time=options.time))
    if table.time is None:
        raise BadInput(f"{path} has no column of times among {listing(table.names)}. Name one time, or give --time.")
    names = {canonical(name): index for index, name in enumerate(table.names) if index != table.time}
    columns = {index: table.column(index, 0, table.spool.length) for index in names.values()}
    durations = columns.pop(names["duration"]) if "duration" in names else None

    def series(values: Array) -> Series:
        if durations is None:
            return Series.of(table.times, values)
        return Series.of_intervals(table.times, table.times + durations, values)

    columns = {index: values for index, values in columns.items() if canonical(table.names[index]) not in _COUNTERS}
    named = {table.names[index]: values for index, values in columns.items()}
    if numbers := [values for index, values in columns.items() if table.cells.numeric[index]]:
        named.setdefault(ALL_LABELS, np.transpose(numbers))
    return {name: partial(series, values) for name, values in named.items()}


def with_labels(recording: Recording, path: Path, options: Options) -> Recording:
    return replace(recording, series=recording.series | label_series(path, options))
