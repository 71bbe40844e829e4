"""Checking what a program gives to `Loop`."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bci_rt.arrays import Array
from bci_rt.errors import BadInput


def sample_array(samples: ArrayLike, channels: int) -> Array:
    """Masked samples count as lost."""
    try:
        array = np.asarray(samples)
    except ValueError:
        raise BadInput("The rows of the samples differ in length. Give an array of shape (n, channels).") from None
    if array.dtype.kind not in "iuf":
        raise BadInput(f"The samples must be real numbers, not of type {array.dtype}. Give them in µV.")
    if array.ndim != 2 or array.shape[1] != channels:
        raise BadInput(
            f"The samples have the shape {array.shape}, not (n, {channels}). "
            "Give a row for each sample, and a column for each of the channels."
        )
    return np.ma.filled(samples.astype(float), np.nan) if isinstance(samples, np.ma.MaskedArray) else array


def list_of_texts(name: str, values: Any) -> list[str]:
    texts = list(values) if isinstance(values, Iterable) and not isinstance(values, str | Mapping) else None
    if texts is None or not all(isinstance(text, str) and text.strip() for text in texts):
        raise BadInput(f"{name} must be a list of texts, none of them empty, not {texts or values!r:.100}.")
    return [str(text) for text in texts]


def file_path(name: str, value: Any) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise BadInput(f"{name} must be the path of a file, not {value!r:.100}.")
    return Path(value)


def as_on_the_wire(value: Any) -> Any:
    """Return a value as it would come off the wire: arrays and tuples as lists, and paths as text."""
    if isinstance(value, Mapping):
        return {key: as_on_the_wire(each) for key, each in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [as_on_the_wire(each) for each in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value
