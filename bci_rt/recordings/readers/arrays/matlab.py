"""MATLAB files, versions 5 and 7.3: the structs of the toolboxes, and plain variables."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import BadInput
from bci_rt.recordings.readers.arrays import blackrock_struct, eeglab_struct, fieldtrip_struct, tdt_struct
from bci_rt.recordings.readers.arrays import matlab_file as mat
from bci_rt.recordings.readers.arrays.contents import Contents, Variable, inside
from bci_rt.recordings.readers.arrays.plain_store import is_timing
from bci_rt.recordings.readers.arrays.store_labels import with_labels_from
from bci_rt.recordings.readers.arrays.store_recording import recording_from
from bci_rt.recordings.readers.options import Options
from bci_rt.recordings.recording import Recording

_TOOLBOXES = (fieldtrip_struct, eeglab_struct, tdt_struct, blackrock_struct)
_DEEPEST = 8  # structs within structs
_MOST_ENTRIES = 100  # of a cell or a struct array, that get a name of their own


def read(path: Path, options: Options) -> Recording:
    form, tree = mat.load(path)
    return recording_from(path, form, _Walk(path, tree).contents, options)


def with_labels(recording: Recording, path: Path, options: Options) -> Recording:
    _, tree = mat.load(path)
    return with_labels_from(recording, path, _Walk(path, tree).contents, options)


class _Walk:
    """Names what a file holds as MATLAB would: `struct.field`, `cell{2}` and `structs(2).field`."""

    def __init__(self, path: Path, tree: mat.Struct) -> None:
        self._path = path
        self.contents = Contents()
        self._struct("", tree, 0)

    def _value(self, name: str, value: Any, depth: int) -> None:
        if depth > _DEEPEST:
            return
        if isinstance(value, Mapping):
            self._struct(name, value, depth)
        elif mat.is_cell(value):
            self._cell(name, value, depth)
        elif (array := mat.array_in(value)) is not None:
            self.contents.variables[name] = Variable.of(array)
        elif _is_text(value):
            self.contents.variables[name] = Variable.of(np.atleast_1d(value))

    def _struct(self, name: str, struct: mat.Struct, depth: int) -> None:
        if (series := tdt_struct.event_series(self._path, name, struct)) is not None:
            self.contents.series |= series
            return
        explained = self._store(name, struct)
        fields = {field: struct[field] for field in struct if field not in explained}
        if name and not explained and (count := _records_in(fields)):
            for index in range(min(count, _MOST_ENTRIES)):
                record = {field: values[index] for field, values in fields.items()}
                self._value(f"{name}({index + 1})", record, depth + 1)
        else:
            for field, value in fields.items():
                self._value(inside(name, field), value, depth + 1)

    def _store(self, name: str, struct: mat.Struct) -> tuple[str, ...]:
        """Read a toolbox's struct, if this is one, and return the fields that need no name of their own."""
        for toolbox in _TOOLBOXES:
            if toolbox.recognises(name, struct):
                try:
                    store = toolbox.read_store(self._path, name, struct)
                    self.contents.stores[inside(name, toolbox.SAMPLES)] = replace(store, toolbox=toolbox.NAME)
                except BadInput as fault:  # it may never be asked for
                    self.contents.faults[inside(name, toolbox.SAMPLES)] = fault
                return toolbox.EXPLAINED
        return ()

    def _cell(self, name: str, cell: Sequence[Any], depth: int) -> None:
        """A cell of words or of single numbers is one variable, which is read when it is needed."""
        first = _first_entry(cell)
        if _is_large(first) and is_timing(name):  # the time axes of trials
            return
        if _is_large(first):
            for index in range(min(len(cell), _MOST_ENTRIES)):
                self._value(f"{name}{{{index + 1}}}", cell[index], depth + 1)
        elif first is not None:
            words = _is_text(first)

            @cache
            def values() -> Array:
                return np.array(mat.texts(cell)) if words else mat.numbers(cell)

            self.contents.variables[name] = Variable((len(cell),), words, lambda _, start, stop: values()[start:stop])


def _is_text(value: Any) -> bool:
    return isinstance(value, str) or (isinstance(value, np.ndarray) and value.dtype.kind == "U" and value.size > 0)


def _is_large(value: Any) -> bool:
    """Whether a value is more than a word or a number."""
    array = mat.array_in(value)
    return isinstance(value, Mapping) or mat.is_cell(value) or (array is not None and math.prod(array.shape) > 1)


def _first_entry(cell: Sequence[Any]) -> Any:
    """Return the first that is not empty."""
    for entry in cell:
        if _is_large(entry) or _is_text(entry) or mat.array_in(entry) is not None:
            return entry
    return None


def _records_in(fields: dict[str, Any]) -> int:
    """Return the length of a struct array that holds recordings. One that is a table is named by its columns."""
    if not all(map(mat.is_cell, fields.values())) or len({len(cell) for cell in fields.values()}) != 1:
        return 0
    for cell in fields.values():
        first = _first_entry(cell)
        array = mat.array_in(first)
        if _is_large(first) and (array is None or math.prod(array.shape) > 4):  # more than a position
            return len(cell)
    return 0
