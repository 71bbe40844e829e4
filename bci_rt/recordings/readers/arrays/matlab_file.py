"""A MATLAB file as a tree: a struct is a mapping, a cell a sequence, and a struct array a mapping of sequences.

Version 5 is loaded by pymatreader. It would load all of a 7.3 file too, whatever size that claims, so those are
opened with h5py into the same tree, whose arrays stay on the disk.
"""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pymatreader

from bci_rt.arrays import Array
from bci_rt.errors import BadInput
from bci_rt.recordings.readers.arrays.stores import joined
from bci_rt.recordings.readers.arrays.variables import Variable
from bci_rt.recordings.readers.hdf5 import attribute, require_stored
from bci_rt.recordings.recording import Read

Struct = Mapping[str, Any]


def load(path: Path) -> tuple[str, Struct]:
    """Return the file's format and its variables."""
    if h5py.is_hdf5(path):
        return "MATLAB 7.3", _Group(h5py.File(path))
    with warnings.catch_warnings(action="ignore"):  # of objects, which are left out
        content = pymatreader.read_mat(path, uint16_codec="latin-1")
    return "MATLAB 5", {name: value for name, value in content.items() if not name.startswith("__")}


def is_cell(value: Any) -> bool:
    return isinstance(value, Sequence) and not isinstance(value, str)


def struct_in(struct: Struct, field: str) -> Struct:
    value = struct.get(field)
    return value if isinstance(value, Mapping) else {}


def entries(value: Any) -> Sequence[Any]:
    """Return the entries of a cell, or a field's values across a struct array. One entry comes without its cell."""
    if is_cell(value):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind == "U":  # the rows of a char matrix
        return value.ravel().tolist()
    return [] if value is None else [value]


def array_in(value: Any) -> Any:
    """Return something to slice if the value is real numbers, and else None."""
    if isinstance(value, int | float | np.generic | np.ndarray):
        value = np.atleast_1d(value)
    elif not isinstance(value, _Dataset):
        return None
    return value if value.dtype.kind in "biuf" and math.prod(value.shape) else None


def numbers(value: Any) -> Array:
    """Return all the numbers of an array, or one for each entry of a cell."""
    if is_cell(value):
        return np.array([number(entry) for entry in value], float)
    array = array_in(value)
    return np.zeros(0) if array is None else Variable.of(array).flat().astype(float)


def number(value: Any) -> float:
    """Return NaN for anything but a single number."""
    array = array_in(value)
    return math.nan if array is None or math.prod(array.shape) != 1 else float(numbers(array)[0])


def text(value: Any) -> str:
    """Return a string without its padding, or a number in digits."""
    if isinstance(value, np.ndarray) and value.dtype.kind == "U":  # a column of letters
        value = "".join(value.flat)
    if isinstance(value, str):
        return value.partition("\0")[0].strip()
    return "" if math.isnan(code := number(value)) else f"{code:.15g}"


def texts(value: Any) -> list[str]:
    return [text(entry) for entry in entries(value)]


def samples_of(name: str, pieces: Sequence[Any], width: int | None) -> tuple[tuple[int, ...], int, Read]:
    """Return the lengths, the width and the samples of matrices with a row per channel, or else a column."""
    lengths, reads = [], []
    for piece in pieces:
        shape = (*piece.shape, 1)[:2]
        width = width or min(shape)
        if width not in shape or len(piece.shape) > 2:
            raise BadInput(f"{name} has the shape {piece.shape}, but its struct lists {width} channels. Correct that.")
        matrix = piece.reshape(shape) if len(piece.shape) == 1 else piece
        axis = 1 if shape[0] == width else 0
        lengths.append(shape[axis])
        reads.append(partial(Variable.of(matrix).rows, axis))
    if not lengths or not width:
        raise BadInput(f"{name} holds no samples. Save it again with its data loaded.")
    return tuple(lengths), width, joined(reads, lengths)


def arrays_in(value: Any) -> list[Any]:
    """Return an array, or those of a cell, as a list. None stands for an entry that is empty."""
    return [array_in(entry) for entry in entries(value)]


def planes(array: Any, axis: int) -> list[Any]:
    """Cut an array with three axes into matrices, without reading it."""
    return [_Plane(array, axis, index) for index in range(array.shape[axis])]


def _value(node: h5py.Group | h5py.Dataset | None) -> Any:
    """Return None for what is empty, sparse or an object."""
    if node is None:
        return None
    attributes, kind = set(node.attrs), attribute(node, "MATLAB_class")
    if isinstance(node, h5py.Group):
        return _Group(node) if kind in ("struct", "") else None
    if not isinstance(node, h5py.Dataset) or not node.shape or attributes & {"MATLAB_empty", "MATLAB_object_decode"}:
        return None
    require_stored(node)
    if h5py.check_ref_dtype(node.dtype):
        cell = _Cell(node)
        return cell[0] if len(cell) == 1 else cell
    if kind == "char":
        rows = np.atleast_2d(node[()].T).astype("<u2")
        lines = [row.tobytes().decode("utf-16-le", "replace") for row in rows]
        return lines[0] if len(lines) == 1 else np.array(lines)
    return _Dataset(node)


class _Group(Mapping[str, Any]):
    def __init__(self, group: h5py.Group) -> None:
        self._group = group
        self._fields = [name for name in group if not name.startswith("#")]

    def __getitem__(self, field: str) -> Any:
        if field not in self._fields:
            raise KeyError(field)
        return _value(self._group.get(field))

    def __contains__(self, field: object) -> bool:
        return field in self._fields

    def __iter__(self) -> Iterator[str]:
        return iter(self._fields)

    def __len__(self) -> int:
        return len(self._fields)


class _Cell(Sequence[Any]):
    def __init__(self, dataset: h5py.Dataset) -> None:
        self._file, self._references = dataset.file, dataset[()].ravel()

    def __getitem__(self, index: Any) -> Any:
        return _value(self._file[self._references[index]])

    def __len__(self) -> int:
        return len(self._references)


class _Dataset:
    """MATLAB stores its axes in the reverse of HDF5's order. Beyond two axes, those of length 1 are dropped."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        self._dataset, self.dtype = dataset, dataset.dtype
        shape = dataset.shape[::-1]
        self._axes = [axis for axis, size in enumerate(shape) if size != 1 or len(shape) <= 2] or [0]
        self.shape = tuple(shape[axis] for axis in self._axes)

    def __getitem__(self, index: tuple[slice | int, ...]) -> Array:
        chosen = dict.fromkeys(self._axes, slice(None)) | dict(zip(self._axes, index, strict=False))
        return self._dataset[tuple(chosen.get(axis, 0) for axis in reversed(range(self._dataset.ndim)))].T

    def reshape(self, shape: tuple[int, ...]) -> Array:
        return self[()].reshape(shape)


class _Plane:
    def __init__(self, array: Any, axis: int, index: int) -> None:
        self._array, self._axis, self._index = array, axis, index
        self.shape, self.dtype = array.shape[:axis] + array.shape[axis + 1 :], array.dtype

    def __getitem__(self, slices: tuple[slice, ...]) -> Array:
        both = (*slices, slice(None))[:2]
        return self._array[(*both[: self._axis], self._index, *both[self._axis :])]
