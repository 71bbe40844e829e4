"""A MATLAB file as a tree: a struct is a mapping, a cell a sequence, and a struct array a mapping of sequences.

Version 5 is loaded by pymatreader. It would load all of a 7.3 file too, whatever size that claims, so those are
opened with h5py into the same tree, whose arrays stay on the disk.
"""

import math
import warnings
from collections import UserDict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pymatreader

from bci_rt.arrays import Array
from bci_rt.errors import BadInput
from bci_rt.recordings.readers.arrays.contents import Store, Variable
from bci_rt.recordings.readers.common import joined
from bci_rt.recordings.readers.hdf5 import attribute, require_stored
from bci_rt.recordings.readers.header_rate import believable
from bci_rt.sources.channels import Channel, numbered

Struct = Mapping[str, Any]
_NO_VALUES = {"MATLAB_empty", "MATLAB_object_decode"}  # attributes of a dataset


def load(path: Path) -> tuple[str, Struct]:
    """Return the file's format and its variables."""
    if h5py.is_hdf5(path):
        return "MATLAB 7.3", _Group.of(h5py.File(path))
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


def store_of(name: str, pieces: Sequence[Any], width: int | None, starts: Array | None = None) -> Store:
    """Join matrices with a row per channel, or else a column. Those that are None are left out, with their starts."""
    kept = [index for index, piece in enumerate(pieces) if piece is not None]
    lengths, reads = [], []
    for piece in (pieces[index] for index in kept):
        shape = (*piece.shape, 1)[:2]
        width = width or min(shape)
        if width not in shape or len(piece.shape) > 2:
            raise BadInput(f"{name} has the shape {piece.shape}, but its struct lists {width} channels. Correct that.")
        axis = 1 if shape[0] == width else 0
        lengths.append(shape[axis])
        reads.append(partial(Variable.of(piece).rows, axis))
    if not lengths or not width:
        raise BadInput(f"{name} holds no samples. Save it again with its data loaded.")
    store = Store(tuple(map(Channel, numbered(width))), tuple(lengths), joined(reads, lengths), rate=None)
    if starts is not None and len(starts) == len(pieces) and np.isfinite(starts[kept]).all():
        return replace(store, starts=tuple(starts[kept].tolist()))
    return store


def with_rate(store: Store, value: Any, field: str) -> Store:
    return replace(store, rate=believable(number(value)), why_no_rate=f"no usable {field}")


def arrays_in(value: Any) -> list[Any]:
    """Return an array, or those of a cell, as a list. None stands for an entry that is empty."""
    return [array_in(entry) for entry in entries(value)]


def planes(array: Any, axis: int) -> list[Any]:
    """Cut an array with three axes into matrices, without reading it."""
    if isinstance(array, _Dataset):
        return [array.plane(axis, index) for index in range(array.shape[axis])]
    return list(np.moveaxis(array, axis, 0))


def _value(node: h5py.Group | h5py.Dataset | None) -> Any:
    """Return None for what is empty, sparse or an object."""
    if node is None:
        return None
    kind = attribute(node, "MATLAB_class")
    if isinstance(node, h5py.Group):
        return _Group.of(node) if kind in ("struct", "") else None
    if not isinstance(node, h5py.Dataset) or not node.shape or set(node.attrs) & _NO_VALUES:
        return None
    require_stored(node)
    if h5py.check_ref_dtype(node.dtype):
        cell = _Cell(node)
        return cell[0] if len(cell) == 1 else cell
    if kind == "char":
        rows = np.atleast_2d(node[()].T).astype("<u2")
        lines = [row.tobytes().decode("utf-16-le", "replace") for row in rows]
        return lines[0] if len(lines) == 1 else np.array(lines)
    squeezed = node.ndim > 2 and node.size > 1  # as pymatreader does for version 5
    return _Dataset(node, {axis: 0 for axis, size in enumerate(node.shape[::-1]) if squeezed and size == 1})


class _Group(UserDict[str, Any]):
    """A struct whose fields are decoded when they are asked for."""

    @classmethod
    def of(cls, group: h5py.Group) -> "_Group":
        return cls({name: group.get(name) for name in group if not name.startswith("#")})

    def __getitem__(self, field: str) -> Any:
        return _value(self.data[field])


class _Cell(Sequence[Any]):
    def __init__(self, dataset: h5py.Dataset) -> None:
        self._file = dataset.file
        self._references = dataset[()].ravel()

    def __getitem__(self, index: Any) -> Any:
        return _value(self._file[self._references[index]])

    def __len__(self) -> int:
        return len(self._references)


class _Dataset:
    """A dataset with its axes in MATLAB's order, the reverse of HDF5's. Axes in `fixed` are held at one index."""

    def __init__(self, dataset: h5py.Dataset, fixed: dict[int, int]) -> None:
        self._dataset = dataset
        self._fixed = fixed
        self._axes = [axis for axis in range(dataset.ndim) if axis not in fixed]
        self.shape = tuple(dataset.shape[::-1][axis] for axis in self._axes)
        self.dtype = dataset.dtype

    def __getitem__(self, index: tuple[slice | int, ...]) -> Array:
        chosen = dict(zip(self._axes, index, strict=False)) | self._fixed
        return self._dataset[tuple(chosen.get(axis, slice(None)) for axis in reversed(range(self._dataset.ndim)))].T

    def plane(self, axis: int, index: int) -> "_Dataset":
        return _Dataset(self._dataset, self._fixed | {self._axes[axis]: index})
