"""MATLAB files: version 5 through SciPy, and 7.3 through h5py. Fields of a struct are named `struct.field`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from bci_rt.arrays import Array
from bci_rt.sources.readers.hdf5 import attribute, require_stored
from bci_rt.sources.readers.options import Options
from bci_rt.sources.readers.variables import Variable, recording_from
from bci_rt.sources.recording import Recording

_DEEPEST = 8  # structs within structs


def read(path: Path, options: Options) -> Recording:
    if h5py.is_hdf5(path):
        return recording_from(path, "MATLAB 7.3", dict(_hdf5(h5py.File(path), "")), options)
    content = scipy.io.loadmat(path, simplify_cells=True)
    return recording_from(path, "MATLAB 5", dict(_version5(content, "")), options)


def _version5(struct: dict[str, Any], prefix: str) -> Iterator[tuple[str, Variable]]:
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _version5(value, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray | str | int | float) and not name.startswith("__"):
            array = np.atleast_1d(value)
            if array.dtype.kind == "O" and all(isinstance(entry, str) for entry in array.flat):
                array = array.astype(str)
            if array.dtype.kind in "biufU" and array.size:
                yield prefix + name, Variable.of(array)


def _hdf5(group: h5py.Group, prefix: str) -> Iterator[tuple[str, Variable]]:
    for name, node in group.items():
        if name.startswith("#") or node is None or "MATLAB_empty" in node.attrs:
            continue
        kind = attribute(node, "MATLAB_class")
        if isinstance(node, h5py.Group):
            if kind in ("struct", "") and prefix.count(".") < _DEEPEST:
                yield from _hdf5(node, f"{prefix}{name}.")
            continue
        require_stored(node)
        if kind == "char":
            yield prefix + name, Variable.of(_lines(node))
        elif kind == "cell":
            entries = [node.file[reference] for reference in node[()].flat]
            if entries and all(attribute(entry, "MATLAB_class") == "char" for entry in entries):
                yield prefix + name, Variable.of(np.array([_lines(entry)[0] for entry in entries]))
        elif node.dtype.kind in "biuf" and node.ndim and "MATLAB_object_decode" not in node.attrs:
            yield prefix + name, Variable.of(_Transposed(node))


def _lines(dataset: h5py.Dataset) -> Array:
    rows = np.atleast_2d(dataset[()].T).astype("<u2")
    return np.array([row.tobytes().decode("utf-16-le", "replace") for row in rows])


class _Transposed:
    """MATLAB stores its axes in the reverse of HDF5's order."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        self._dataset, self.shape, self.dtype = dataset, dataset.shape[::-1], dataset.dtype

    def __getitem__(self, slices: tuple[slice, ...]) -> Array:
        return self._dataset[(..., *slices[::-1])].T
