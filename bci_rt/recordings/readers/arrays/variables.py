"""A file's named arrays. Fields of a struct are named `struct.field`."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import BadInput, suggestion
from bci_rt.text import canonical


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

    @property
    def is_vector(self) -> bool:
        return self.size == max(self.shape)

    @property
    def is_matrix(self) -> bool:
        return not self.text and len(self.shape) <= 2 and self.size > 1

    def flat(self) -> Array:
        return self.part(0, 0, self.shape[0]).ravel()

    def rows(self, axis: int, start: int, stop: int) -> Array:
        """Return a part as (stop - start, all the rest)."""
        return self.part(axis, start, stop).reshape(-1, self.size // self.shape[axis])


def struct_of(name: str) -> str:
    """Return the struct that holds a variable, or "" for the file itself."""
    return name.rpartition(".")[0]


def field_of(name: str) -> str:
    """Return a name's last part, in the form in which names are compared."""
    return canonical(name.rpartition(".")[2])


def inside(struct: str, field: str) -> str:
    return f"{struct}.{field}" if struct else field


def look_up(path: Path, option: str, asked: str, names: Collection[str]) -> str:
    """Return the name that the user means."""
    if asked in names:
        return asked
    for name in names:
        if canonical(name) == canonical(asked):
            return name
    raise BadInput(f"{option}: {path} has no variable {asked}. {suggestion(asked, names)}")
