"""CSV and TSV: a signal with one row per sample, or a file of targets and states."""

import re
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import BadInput, listing, suggestion
from bci_rt.recordings.event_names import bad_among
from bci_rt.recordings.readers.options import Options, TimesNotFound
from bci_rt.recordings.readers.tables.cells import (
    COUNTERS,
    MISSING,
    SECONDS_PER,
    TIME_NAMES,
    WORDS_TOO,
    Cells,
    NotANumber,
    stem_and_unit,
)
from bci_rt.recordings.readers.tables.comments import declared_rate
from bci_rt.recordings.readers.tables.events import Column, Events
from bci_rt.recordings.recording import SLOWEST_RATE, Read, Recording, in_microvolts, numbered
from bci_rt.recordings.spool import Spool
from bci_rt.recordings.stamps import in_seconds, read_timing
from bci_rt.sources.channels import Channel, Unlabelled
from bci_rt.sources.clock import SAME_RATE
from bci_rt.text import canonical, code_page_notes

_STARTS = ("onset", "start", "start_time", "begin")


class _Table:
    """All cells as numbers in a spool. Text is stored as its place in `words`."""

    def __init__(self, path: Path, options: Options, labels: bool = False) -> None:
        cells = self.cells = Cells(path, options.decimal)
        self.names = cells.names if cells.has_header else numbered(cells.width)
        indexed = list(enumerate(self.names))
        self.asked = [index for index, name in indexed if options.time and canonical(name) == canonical(options.time)]
        self.clocks = self.asked or [index for index, name in indexed if stem_and_unit(name)[0] in TIME_NAMES]
        while True:
            try:
                self._load()
                break
            except NotANumber as error:
                if not self._may_hold_text(error.column, labels, options):
                    raise
                cells.numeric[error.column] = False
        self.words = np.array(list(self._words))
        self.notes = cells.notes + code_page_notes(path, cells.encoding, [*self.names, *self._words])
        if cells.rate:
            self._split_stimulations()

    def column(self, index: int, start: int, stop: int) -> Array:
        values = self.spool.read(start, stop)[:, index]
        return values if self.cells.numeric[index] else self.words[values.astype(int)]

    def whole_column(self, index: int) -> Array:
        starts = range(0, self.spool.length, 10_000)
        return np.concatenate([self.column(index, start, start + 10_000).copy() for start in starts] or [np.zeros(0)])

    def clock(self) -> tuple[int, float]:
        """Return which column holds the times, and the seconds in its unit. A formatted time beside it is ignored."""
        path = self.cells.path
        found = [index for index in self.clocks if self.cells.numeric[index]]
        if len(found) > 1:
            raise BadInput(f"{path} has times in {listing(self.names[i] for i in found)}. Choose one with --time.")
        index = (found or self.clocks)[0]
        unit = canonical(self.cells.units[index]) or stem_and_unit(self.names[index])[1] or "s"
        if not found or unit not in SECONDS_PER:
            raise BadInput(f"The times in {path} are not plain numbers of s, ms or us. Save them as seconds.")
        return index, SECONDS_PER[unit]

    def _split_stimulations(self) -> None:
        """OpenViBE joins the codes of one row by colons. Take the last that also stands alone, or else the last."""
        for word, place in self._words.items():
            if re.fullmatch(r"\d+(:\d+)+", word):
                codes = word.split(":")
                self.words[place] = ([code for code in codes if code in self._words] or codes)[-1]
                self.notes.append(f"The codes {word} share a row, which is read as {self.words[place]}.")

    def _may_hold_text(self, index: int, labels: bool, options: Options) -> bool:
        """Words among numbers are a fault in a channel or a time, and usual in a column of markers."""
        if index in self.clocks:
            return bool(options.rate)
        return labels or self.cells.blank[index] or Channel(self.names[index]).objection == "labelled as codes"

    def _load(self) -> None:
        cells = self.cells
        self.spool, self._words = Spool(cells.width, float), {"": 0}
        self.timeless_line: dict[int, int] = {}  # the first, for each column of times
        for batch in cells.batches():
            columns = np.zeros((cells.width, len(batch)))
            for index, numeric in enumerate(cells.numeric):
                if numeric:
                    columns[index] = cells.numbers(batch, index)
                elif index not in self.clocks:
                    columns[index] = [self._code(row[index]) for _, row in batch]
            for index in self.clocks:
                for row in np.flatnonzero(~np.isfinite(columns[index]))[:1]:
                    self.timeless_line.setdefault(index, batch[row][0])
            self.spool.append(columns.T)

    def _code(self, text: str) -> int:
        return self._words.setdefault("" if text.casefold() in MISSING - WORDS_TOO else text, len(self._words))


def read(path: Path, options: Options) -> Recording:
    table = _Table(path, options)
    cells = table.cells
    if table.spool.length < 2:
        raise BadInput(f"{path} holds fewer than two rows of numbers, so it is not a signal.")
    if options.time and not table.asked:
        raise TimesNotFound(f"--time: {path} has no column {options.time}. {suggestion(options.time, table.names)}")
    rate, stamps, breaks = _timing(table, options.rate)
    others = [index for index in range(cells.width) if index not in table.clocks]
    texts = [index for index in others if not cells.numeric[index]]
    numeric = [i for i in others if cells.numeric[i] and canonical(table.names[i]) not in COUNTERS]
    channels = [Channel(table.names[index], unit=cells.units[index]) for index in numeric]
    details, signal = in_microvolts(channels, lambda start, stop: table.spool.read(start, stop)[:, numeric])
    columns: dict[str, Read] = {table.names[index]: partial(table.column, index) for index in texts}
    recording = Recording(
        path, "table", rate, details, table.spool.length, signal, stamps, breaks, columns, notes=tuple(table.notes)
    )
    if not bad_among(table.words).any():
        return recording
    markers = [Column(table.names[index], "", table.whole_column(index)) for index in texts]
    marked = Events(path, recording.times(np.arange(recording.length)), 1.0, markers).added_to(recording)
    return replace(recording, annotations=marked.annotations)


def _timing(table: _Table, given: float | None) -> tuple[float, Array | None, tuple[int, ...]]:
    """Return the rate, the stamps and the breaks. Where the rate is known otherwise, useless times are ignored."""
    path = table.cells.path
    declared = declared_rate(table.cells.comments) or table.cells.rate
    known = declared or given
    if not table.clocks and known:
        return known, None, ()
    if not table.clocks:
        raise BadInput(f"{path} has no column of times, so its rate is unknown. Give --rate, or name one with --time.")
    try:
        index, unit = table.clock()
        if index in table.timeless_line:
            raise BadInput(f"{path}, line {table.timeless_line[index]}, has no time. Fill it in, or remove the line.")
        stamps = table.whole_column(index) * unit
        rate, times, breaks, clock = read_timing(stamps, path, given or declared)
    except BadInput as error:
        if not known:
            more = "" if "--rate" in str(error) else " With --rate, the times are not needed."
            raise BadInput(f"{error}{more}") from None
        cause = str(error).rpartition(". ")[0]
        table.notes.append(f"{cause}. So its rows are taken to follow on without gaps, from 0 s.")
        return known, None, ()
    table.notes += clock.findings()
    if declared and abs(rate / declared - 1) <= SAME_RATE:
        rate = declared
    elif declared and not given:
        table.notes.append(
            f"Its comment gives {declared:g} Hz, but it is read at the {rate:g} Hz that its times show. "
            "--rate overrules that."
        )
    if rate < SLOWEST_RATE:
        name = table.names[index]
        table.notes.append(f"Its times are taken for seconds. If they are ms, call the column {name} (ms).")
    return rate, times - times[0] if stamps[0] == 0 else times, breaks


def with_labels(recording: Recording, path: Path, options: Options) -> Recording:
    """Times are on the recording's clock, but BIDS's onsets count from its first sample."""
    bids = path.name.endswith("events.tsv")
    events = None
    if bids and not options.decimal:
        with suppress(BadInput):  # without onsets it is a table like any other
            events = Events.of_tsv(path)
    events = events or _events(recording, path, options)
    if not len(events.times):
        raise BadInput(f"{path} has no rows of values under its header. Check that it was written to its end.")
    first, last = recording.span
    onsets = events.times[np.isfinite(events.times)] * events.unit
    fits_from_first = len(onsets) and np.median(onsets) <= last - first
    from_first = events.onsets and fits_from_first and (bids or onsets.max() < first)
    if recording.origin and len(onsets) and np.median(in_seconds(onsets)) > max(last, recording.origin):
        return events.added_to(recording, -recording.origin)  # on the file's own clock
    if events.onsets and first and not bids:
        counted = (
            "the first sample" if from_first else f"0 on the recording's clock, {first:g} s before its first sample"
        )
        events.notes.append(f"The onsets in {path.name} are counted from {counted}.")
    return events.added_to(recording, first if from_first else 0.0)


def _events(recording: Recording, path: Path, options: Options) -> Events:
    table = _Table(path, Options(decimal=options.decimal, time=options.time), labels=True)
    stems = [stem_and_unit(name)[0] for name in table.names]
    clocks, names = table.clocks, table.names
    if not table.asked and "onset" in stems and "duration" in stems:
        table.clocks = [stems.index("onset")]
    elif not table.clocks and table.spool.length != recording.length:
        clocks = table.clocks = [index for index, stem in enumerate(stems) if stem in _STARTS][:1]
    if table.clocks:
        index, unit = table.clock()
        times, onsets = table.whole_column(index), stems[index] in _STARTS
    elif table.spool.length == recording.length:
        times, unit, onsets = recording.times(np.arange(recording.length)), 1.0, False
        if not table.cells.has_header:  # ch1 would be the recording's own channel
            names = [Unlabelled(f"label{number}") for number in range(1, len(names) + 1)]
    else:
        raise BadInput(
            f"{path} has no column of times among {listing(names)}, and its {table.spool.length} rows are not one "
            f"for each of the {recording.length} samples. Call the column of times time, or name it with --time."
        )
    others = [index for index in range(len(names)) if index not in clocks]
    columns = [Column(names[index], table.cells.units[index], table.whole_column(index)) for index in others]
    notes = [note if path.name in note else f"{path.name}: {note}" for note in table.notes]
    return Events(path, times, unit, columns, onsets, notes)
