"""The rate, times and channel labels that belong to a plain array, and not to another struct's."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import BadInput, listing
from bci_rt.recordings.readers.arrays.contents import Contents, Store, Variable, field_of, inside, look_up, struct_of
from bci_rt.recordings.readers.header_rate import believable
from bci_rt.recordings.readers.options import Options, TimesNotFound
from bci_rt.recordings.readers.tables.cells import TIME_NAMES
from bci_rt.recordings.recording import numbered
from bci_rt.recordings.stamps import in_seconds
from bci_rt.sources import kinds
from bci_rt.sources.channels import Channel

_RATE = (
    *("rate", "fs", "srate", "sfreq", "fsample", "sampling_rate", "samplingrate", "sample_rate", "samplerate"),
    *("samplingfreq", "samplingfrequency", "sampling_frequency"),
)
_NAMES = ("channels", "channel_names", "ch_names", "chan_names", "label")
_START = ("starttime", "start_time")
_CLEARLY_LONGER = 10  # times the other axis, for an axis to be taken as time without further evidence
_SAME_STEP = 0.05


class PlainStores:
    """Makes stores of a file's variables. `used` collects those that served as times or as channel labels."""

    def __init__(self, path: Path, contents: Contents) -> None:
        self._path = path
        self._contents = contents
        self._variables = contents.variables
        self._by_field: dict[str, list[str]] = {}
        for name in self._variables:
            self._by_field.setdefault(field_of(name), []).append(name)
        self.used: set[str] = set()

    def signal(self, name: str, options: Options, rows_usual: bool) -> Store:
        """Return the signal's store, with the rate, times and labels from its struct, one around it, or a header."""
        variable = self._variables[name]
        shape = (*variable.shape, 1)[:2]
        times = self._nearest(name, TIME_NAMES, lambda v: _are_times(v, max(shape)))
        times = [] if options.time else times[:1]
        labels = self.labels(options.names) if options.names else self._labels_of(name)
        axis, notes = _time_axis(self._path, name, shape, labels, options, rows_usual or bool(times or options.time))

        rates = self._nearest(name, _RATE, _is_number)
        rate, why_no_rate = self._rate_in(rates)
        if not rates and (foreign := self._matching(_RATE, _is_number)):
            why_no_rate = f"a rate in {listing(foreign)}, but none that belongs to {name}"
        if rate and not name.startswith(inside(struct_of(rates[0]), "")):
            notes += (f"The rate of {name} is taken from {rates[0]}. --rate overrules that.",)
        stamps = self._times(times[0]) if times and shape[axis] == max(shape) else None
        store = self._store(name, axis, numbered(shape[1 - axis]), rate, stamps)
        store = self.relabelled(name, store, labels) if labels else store
        return replace(store, stamps=None if rate else stamps, why_no_rate=why_no_rate, notes=notes)

    def timed(self, name: str, apart_from: str | None = None, times: str | None = None) -> Store | None:
        """Return a store if an array has times or a rate of its own. A rate shared with `apart_from` does not count."""
        variable = self._variables[name]
        if variable.size < 2 or is_timing(name) or name in self.used or name == times:
            return None
        found = [times] if times and _are_times(self._variables[times], *variable.shape) else []
        found += self._beside(name, TIME_NAMES, lambda v: v.size > 1 and _are_times(v, *variable.shape))
        rates = self._beside(name, _RATE, _is_number)
        if apart_from is not None and struct_of(name) == struct_of(apart_from):
            rates = [rate for rate in rates if field_of(rate) not in _RATE]
        rate, _ = self._rate_in(rates)
        if not found and (not rate or max(variable.shape) < rate):
            return None
        stamps = self._times(found[0]) if found else None
        length = max(variable.shape) if stamps is None else len(stamps)
        width = variable.size // length
        names = self._beside(name, _NAMES, lambda v: v.text and v.size == width > 1)
        labels = self.labels(names[0]) if names else numbered(width)
        return self._store(name, variable.shape.index(length), labels, rate, stamps)

    def durations(self, name: str, count: int) -> Array | None:
        """Return how long each row lasts, if the array is a column in a table of events."""
        found = self._beside(name, ("duration",), lambda v: _are_times(v, count))
        return self._variables[found[0]].flat().astype(float) if found else None

    def labels(self, asked: str) -> list[str]:
        name = look_up(self._path, "--names", asked, self._variables)
        variable = self._variables[name]
        if not variable.text:
            raise BadInput(f"--names: {asked} in {self._path}, of shape {variable.shape}, does not fit. Name text.")
        self.used.add(name)
        return [str(label).strip() for label in variable.flat().astype(str)]

    def relabelled(self, name: str, store: Store, labels: list[str]) -> Store:
        if len(labels) != len(store.channels):
            raise BadInput(
                f"{self._path} has {len(labels)} labels for the {len(store.channels)} channels of {name}. "
                "Correct them, or name others with --names."
            )
        pairs = zip(store.channels, labels, strict=True)
        return replace(store, channels=tuple(replace(channel, label=label) for channel, label in pairs))

    def asked_times(self, asked: str, length: int) -> Array:
        """Return the times that --time names, for a signal of this length."""
        name = look_up(self._path, "--time", asked, self._variables, TimesNotFound)
        if not _are_times(self._variables[name], length):
            found = f"{asked} in {self._path}, of shape {self._variables[name].shape}"
            raise TimesNotFound(f"--time: {found}, does not fit the {length} samples. Name a vector of that length.")
        return self._times(name)

    def _times(self, name: str) -> Array:
        self.used.add(name)
        return in_seconds(self._variables[name].flat().astype(float))

    def _labels_of(self, name: str) -> list[str] | None:
        """Find the channel labels. A list of the wrong length counts only in the signal's struct, to be reported."""
        shape = (*self._variables[name].shape, 1)[:2]

        def fits(variable: Variable) -> bool:
            return variable.text and variable.size in shape and 2 * len(set(variable.flat())) > variable.size

        found = self._nearest(name, _NAMES, lambda v: fits(v) or (v.text and v.size == min(shape)))
        found = found or self._beside(name, _NAMES, lambda v: v.text and v.size < max(shape))
        return self.labels(found[0]) if found else None

    def _store(self, name: str, axis: int, labels: list[str], rate: float | None, stamps: Array | None) -> Store:
        """Stamps that do not step at the rate are in another unit, and are left out."""
        variable = self._variables[name]
        if stamps is not None and rate and _step_at(stamps, rate):
            start = float(stamps[0])
        else:
            stamps = None if rate else stamps
            found = self._beside(name, _START, _is_number)
            start = float(self._variables[found[0]].flat()[0]) if found else 0.0
        starts = (start if math.isfinite(start) else 0.0,)
        length = variable.size // len(labels)
        return Store(tuple(map(Channel, labels)), (length,), partial(variable.rows, axis), rate, starts, stamps)

    def _rate_in(self, names: list[str]) -> tuple[float | None, str]:
        """Return the rate that some variables agree on, or else why there is none."""
        given = {float(self._variables[name].flat()[0]) for name in names}
        if len(given) == 1:
            rate = given.pop()
            return believable(rate), f"{rate:g} Hz in {names[0]}"
        return None, f"different rates in {listing(names)}" if given else f"no variable called {' or '.join(_RATE[:3])}"

    def _matching(self, usual: tuple[str, ...], fits: Callable[[Variable], bool]) -> list[str]:
        return [name for field in usual for name in self._by_field.get(field, ()) if fits(self._variables[name])]

    def _beside(self, name: str, usual: tuple[str, ...], fits: Callable[[Variable], bool]) -> list[str]:
        """Return fitting variables in the array's own struct. Those named after it, as `glove_fs`, come first."""
        field = field_of(name)
        own = tuple(joined for word in usual for joined in (f"{field}_{word}", f"{word}_{field}", field + word))
        for fields in (own, usual):
            found = [other for other in self._matching(fields, lambda _: True) if struct_of(other) == struct_of(name)]
            if found := [other for other in found if other != name and fits(self._variables[other])]:
                return found
        return []

    def _nearest(self, name: str, usual: tuple[str, ...], fits: Callable[[Variable], bool]) -> list[str]:
        """Look in the array's struct and its headers, and then in each struct around it."""
        if found := self._beside(name, usual, fits):
            return found
        candidates = [other for other in self._matching(usual, fits) if self._may_describe(other, name)]
        struct = name
        while struct:
            struct = struct_of(struct)
            within = [other for other in candidates if other.startswith(inside(struct, ""))]
            if found := [other for other in within if struct_of(other) == struct] or within:
                return found
        return []

    def _may_describe(self, other: str, name: str) -> bool:
        """Whether `other` is in a struct around the array, or in a header: a struct without samples of its own."""
        prefix = inside(struct_of(other), "")
        if name.startswith(prefix):
            return True
        shape = self._variables[name].shape
        if kinds.objection(field_of(struct_of(other))) or "cfg" in other.split(".")[1:]:
            return False
        stores = (*self._contents.stores, *self._contents.faults)
        if any(struct_of(store) and other.startswith(f"{struct_of(store)}.") for store in stores):
            return False
        neighbours = [v for n, v in self._variables.items() if n.startswith(prefix) and not v.text and n != other]
        longest = max((max(variable.shape) for variable in neighbours), default=0)
        return longest <= max(min(shape), 100) or longest == max(shape)


def is_timing(name: str) -> bool:
    """Whether a variable's name says that it times others, as `time` and `glove_time` do."""
    field = field_of(name)
    return any(word in (*TIME_NAMES, "duration") for word in (field, field.partition("_")[0], field.rpartition("_")[2]))


def _is_number(variable: Variable) -> bool:
    return not variable.text and variable.size == 1


def _are_times(variable: Variable, *lengths: int) -> bool:
    return not variable.text and variable.is_vector and variable.size in lengths


def _step_at(times: Array, rate: float) -> bool:
    """Whether times are in seconds, by the rate that they show."""
    return len(times) > 1 and abs(np.median(np.diff(times)) * rate - 1) <= _SAME_STEP


def _time_axis(
    path: Path, name: str, shape: tuple[int, ...], labels: list[str] | None, options: Options, rows_usual: bool
) -> tuple[int, tuple[str, ...]]:
    """Return the axis, and a note if it had to be inferred from the shape alone."""
    rows, columns = shape
    if options.time_axis is not None:
        return options.time_axis, ()
    if labels is not None and rows != columns and len(labels) in shape:
        return 1 - shape.index(len(labels)), ()
    if (rows_usual and rows > columns) or rows >= _CLEARLY_LONGER * columns:
        return 0, ()
    if columns >= _CLEARLY_LONGER * rows:
        return 1, (f"{name} is {rows} x {columns}, and is read as {rows} channels. --time-axis overrules that.",)
    raise BadInput(
        f"{name} in {path} is {rows} x {columns}, and either axis could be time. "
        "Give --time-axis 0 if each row is a sample, or 1 if each column is."
    )
