"""A temporary file for samples whose own file cannot be read in pieces."""

import tempfile
import weakref

import numpy as np
from numpy.typing import DTypeLike

from bci_rt.arrays import Array


class Spool:
    """Rows go in once, in order, and any of them can be read back. The file has no name, and goes with us."""

    def __init__(self, width: int, dtype: DTypeLike) -> None:
        self._file, self._width, self._dtype = tempfile.TemporaryFile(), width, np.dtype(dtype)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self.length = 0

    def append(self, rows: Array) -> None:
        self._file.seek(0, 2)
        self._file.write(np.ascontiguousarray(rows, self._dtype).tobytes())
        self.length += len(rows)

    def read(self, start: int, stop: int) -> Array:
        size = self._width * self._dtype.itemsize
        self._file.seek(start * size)
        return np.frombuffer(self._file.read((stop - start) * size), self._dtype).reshape(-1, self._width)
