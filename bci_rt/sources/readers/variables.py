"""Finding the signal, its rate and its labels among a file's named arrays."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import BadInput, listing, suggestion
from bci_rt.sources.channels import Channel
from bci_rt.sources.readers.options import Options
from bci_rt.sources.readers.table import TIME_NAMES
from bci_rt.sources.recording import Read, Recording, numbered, timing_of
from bci_rt.text import canonical

_SIGNAL = ("signal", "data", "ecog", "eeg", "trial")
_RATE = ("rate", "fs", "srate", "sfreq", "fsample", "sampling_rate", "samplingrate", "sample_rate")
_NAMES = ("channels", "channel_names", "ch_names", "chan_names", "label")
_CLEARLY_LONGER = 10  # times the other axis, for an axis to be taken as time without further evidence


@dataclass(frozen=True)
class Variable:
    shape: tuple[int, ...]
    text: bool
    part: Callable[[int, int, int], Array]  # of (axis, start, stop), with that axis moved to the front

    @classmethod
    def of(cls, array: Any) -> "Variable":
        """Wrap anything that can be sliced like an array."""

        def part(axis: int, start: int, stop: int) -> Array:
            return np.moveaxis(array[(slice(None),) * axis + (slice(start, stop),)], axis, 0)

        return cls(array.shape, array.dtype.kind in "US", part)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def flat(self) -> Array:
        return self.part(0, 0, self.shape[0]).ravel()


def recording_from(path: Path, form: str, variables: dict[str, Variable], options: Options) -> Recording:
    def named(option: str, asked: str | None, usual: tuple[str, ...], fits: Callable[[Variable], bool]) -> list[str]:
        """Return the variable that the user named, or else the fitting ones with a usual name."""
        if asked is None:
            return [n for n, v in variables.items() if fits(v) and canonical(n.rpartition(".")[2]) in usual]
        if not (found := [name for name in variables if canonical(name) == canonical(asked)]):
            raise BadInput(f"{option}: {path} has no variable {asked}. {suggestion(asked, variables)}")
        if not fits(variables[found[0]]):
            raise BadInput(f"{option}: {asked} in {path}, of shape {variables[found[0]].shape}, does not fit.")
        return found[:1]

    def is_matrix(variable: Variable) -> bool:
        return not variable.text and len(variable.shape) <= 2 and variable.size > 1

    wide = [name for name, v in variables.items() if is_matrix(v) and v.size > max(v.shape)]
    usual = named("--signal", options.signal, _SIGNAL, is_matrix)
    signals = ["signal"] if "signal" in usual else usual or wide
    if len(signals) != 1:
        shapes = listing(f"{name} {variables[name].shape}" for name in signals or variables)
        raise BadInput(f"It is not clear which variable of {path} is the signal: {shapes}. Name it with --signal.")
    signal = variables[signals[0]]
    shape = (*signal.shape, 1)[:2]
    times = named("--time", options.time, TIME_NAMES, lambda v: not v.text and v.size == max(v.shape) == max(shape))
    names = named("--names", options.names, _NAMES, lambda v: v.text and (v.size < max(shape) or v.size in shape))
    labels = [str(label).strip() for label in variables[names[0]].flat().astype(str)] if names else None
    axis, notes = _time_axis(path, signals[0], shape, labels, options.time_axis, bool(times) or form == "NumPy")
    length, width = shape[axis], shape[1 - axis]
    if labels is not None and len(labels) != width:
        raise BadInput(f"{path} has {len(labels)} labels in {names[0]} for {width} channels. Correct them.")

    rates = named("", None, _RATE, lambda v: not v.text and v.size == 1)
    given = {float(variables[name].flat()[0]) for name in rates}
    stamps, breaks = None, tuple[int, ...]()
    if times and (options.time or not given):
        stamps = variables[times[0]].flat().astype(float)
        rate, breaks = timing_of(stamps, path)
    elif len(given) == 1 or options.rate:
        rate = given.pop() if len(given) == 1 else options.rate or 0
    else:
        found = f"different rates in {listing(rates)}" if given else f"no variable called {' or '.join(_RATE[:3])}"
        raise BadInput(f"{path} has {found}, so its rate is unknown. Give it in Hz with --rate.")
    columns: dict[str, Read] = {
        name: partial(variable.part, variable.shape.index(length))
        for name, variable in variables.items()
        if length in variable.shape and name not in (*signals, *times, *names)
    }

    def read(start: int, stop: int) -> Array:
        return signal.part(axis, start, stop).reshape(-1, width).astype(float)

    details = tuple(map(Channel, labels or numbered(width)))
    return Recording(path, form, rate, details, length, read, stamps, breaks, columns, notes=notes)


def _time_axis(
    path: Path, name: str, shape: tuple[int, ...], labels: list[str] | None, asked: int | None, rows_usual: bool
) -> tuple[int, tuple[str, ...]]:
    """Return the axis, and a note if it had to be inferred from the shape alone."""
    rows, columns = shape
    if asked is not None:
        if asked not in (0, 1):
            raise BadInput(f"--time-axis is {asked}. Give 0 if each row is a sample, or 1 if each column is.")
        return asked, ()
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
