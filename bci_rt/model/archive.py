"""The container of models and checkpoints: an uncompressed .npz with a JSON header, and no pickle."""

import hashlib
import io
import json
import math
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import BadInput

_HEADER = "bci-rt.json"


def write_archive(
    file: IO[bytes], kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, Array]
) -> None:
    """Write an archive. Equal content gives equal bytes: entries carry no date."""
    with zipfile.ZipFile(file, "w") as archive:
        text = json.dumps({"format": kind, "format_version": version, **header}, allow_nan=False, indent=1)
        archive.writestr(zipfile.ZipInfo(_HEADER), text)
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, np.asarray(array, order="C"), (1, 0), allow_pickle=False)


def digest(content: bytes) -> str:
    """Name a model by its bytes."""
    return hashlib.sha256(content).hexdigest()[:16]


def is_archive(file: Any) -> bool:
    """Whether a path or an open file is such an archive, and not another .npz such as a recording."""
    try:
        with zipfile.ZipFile(file) as archive:
            return _HEADER in archive.namelist()
    except (OSError, zipfile.BadZipFile):
        return False


def peek(file: Path | IO[bytes], inner: str | None = None) -> dict[str, Any]:
    """Return an archive's header, or that of the archive in one of its arrays. Nothing else is read or checked."""
    try:
        with zipfile.ZipFile(file) as archive:
            return peek(io.BytesIO(archive.read(f"{inner}.npy"))) if inner else json.loads(archive.read(_HEADER))
    except Exception:  # as in `read_archive`
        raise BadInput(f"{file} is damaged, or not a file of bci-rt. Use another copy.") from None


@contextmanager
def read_archive(
    file: IO[bytes], kind: str, version: int, name: str
) -> Iterator[tuple[dict[str, Any], dict[str, Array]]]:
    """Yield the header and arrays. Whatever goes wrong in reading or using them is reported as damage.

    `version` is the newest that the caller knows. It must know every older one too.
    """
    try:
        with zipfile.ZipFile(file) as archive:
            if any(entry.compress_type != zipfile.ZIP_STORED for entry in archive.infolist()):
                raise ValueError("it has compressed entries")
            header = json.loads(archive.read(_HEADER))
            if (found := header.pop("format")) != kind:
                remedy = "--model takes a model, and --resume-from takes a checkpoint"
                raise BadInput(f"{name} is a {found}, not a {kind}. {remedy}.")
            if (found := header.pop("format_version")) not in range(1, version + 1):
                raise BadInput(f"{name} is in format version {found}, newer than this bci-rt. Upgrade bci-rt.")
            entries = (entry for entry in archive.namelist() if entry != _HEADER)
            arrays = {entry.removesuffix(".npy"): _read_array(archive, entry) for entry in entries}
        yield header, arrays
    except BadInput:
        raise
    except Exception as error:  # a damaged zip, JSON or array header can raise nearly anything
        cause = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise BadInput(f"{name} is damaged, or not a {kind} ({cause}). Use another copy.") from None


def _read_array(archive: zipfile.ZipFile, name: str) -> Array:
    """Read an entry. Its size is taken from the bytes that are there, never from what its header claims."""
    with archive.open(name) as entry:
        np.lib.format.read_magic(entry)
        shape, fortran, dtype = np.lib.format.read_array_header_1_0(entry)
        content = entry.read()
    if fortran or dtype.kind not in "biuf" or len(content) != math.prod(shape) * dtype.itemsize:
        raise ValueError(f"{name} is not a whole array of numbers")
    return np.frombuffer(content, dtype).reshape(shape).copy()
