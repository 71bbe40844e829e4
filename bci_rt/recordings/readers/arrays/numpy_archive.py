"""NumPy's .npz. An array is unpacked to a spool when it is first read, and nothing is ever unpickled."""

import math
import zipfile
from functools import cache
from pathlib import Path
from typing import IO, Any

import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import BadInput
from bci_rt.model.archive import is_archive
from bci_rt.recordings.readers.arrays.contents import Contents, Variable
from bci_rt.recordings.readers.arrays.store_labels import with_labels_from
from bci_rt.recordings.readers.arrays.store_recording import recording_from
from bci_rt.recordings.readers.common import BEST_COMPRESSION
from bci_rt.recordings.readers.options import Options
from bci_rt.recordings.recording import Recording
from bci_rt.recordings.spool import Spool


def read(path: Path, options: Options) -> Recording:
    return recording_from(path, "NumPy", _contents(path), options)


def with_labels(recording: Recording, path: Path, options: Options) -> Recording:
    return with_labels_from(recording, path, _contents(path), options)


def _contents(path: Path) -> Contents:
    if is_archive(path):
        raise BadInput(f"{path} is a model or checkpoint, not a recording. Give a model with --model.")
    variables = {}
    with zipfile.ZipFile(path) as archive:
        for entry in archive.infolist():
            name = entry.filename.removesuffix(".npy")
            with archive.open(entry) as file:
                shape, fortran, dtype = _header(file)
                stored = min(entry.file_size - file.tell(), BEST_COMPRESSION * path.stat().st_size)
            if dtype.hasobject and name in ("signal", "channels", "rate"):
                raise BadInput(f"{name} in {path} is pickled, which is unsafe to read. Save it as numbers or str.")
            if dtype.kind in "biufUS" and math.prod(shape) * dtype.itemsize > stored:
                raise BadInput(f"{name} in {path} claims the shape {shape}, more than it holds. Use another copy.")
            if dtype.kind in "biufUS" and math.prod(shape):
                variables[name] = _variable(path, entry.filename, shape or (1,), fortran, dtype)
    return Contents(variables)


def _header(file: IO[bytes]) -> tuple[Any, ...]:
    old = np.lib.format.read_magic(file) == (1, 0)
    return (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)


def _variable(path: Path, entry: str, shape: tuple[int, ...], fortran: bool, dtype: np.dtype) -> Variable:
    stored = shape[::-1] if fortran else shape

    @cache
    def spool() -> Spool:
        values = Spool(1, dtype)
        with zipfile.ZipFile(path) as archive, archive.open(entry) as file:
            _header(file)
            while block := file.read(dtype.itemsize << 18):
                values.append(np.frombuffer(block, dtype))
        return values

    def part(axis: int, start: int, stop: int) -> Array:
        at = len(shape) - 1 - axis if fortran else axis
        inner = math.prod(stored[at + 1 :])
        lines = range(math.prod(stored[:at]))
        pieces = [
            spool().read((line * stored[at] + start) * inner, (line * stored[at] + stop) * inner) for line in lines
        ]
        block = np.concatenate(pieces).reshape(*stored[:at], stop - start, *stored[at + 1 :])
        return np.moveaxis(block.T if fortran else block, axis, 0)

    return Variable(shape, dtype.kind in "US", part)
