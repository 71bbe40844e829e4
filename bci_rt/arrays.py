"""The array type, arrays by their stored keys, and the check that arrays will fit in memory."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import psutil
from numpy.typing import NDArray

from bci_rt.errors import BadInput

Array = NDArray[Any]

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class Stored:
    """An object whose arrays go into files. `KEYS` is part of the file format: never rename one."""

    KEYS: ClassVar[tuple[str, ...]]

    def arrays(self, prefix: str = "") -> dict[str, Array]:
        return {prefix + key: getattr(self, key) for key in self.KEYS}

    def restore(self, state: Mapping[str, Array], prefix: str = "") -> None:
        for key in self.KEYS:
            setattr(self, key, state[prefix + key])

    @classmethod
    def from_arrays(cls, state: Mapping[str, Array], prefix: str = "") -> Self:
        """Make a new one, of a class whose constructor takes its arrays and nothing else."""
        return cls(**{key: state[prefix + key] for key in cls.KEYS})


def runs(numbers: Iterable[int]) -> list[tuple[int, int]]:
    """Return the first and last of each run of consecutive numbers."""
    present = set(numbers)
    firsts = sorted(number for number in present if number - 1 not in present)
    lasts = sorted(number for number in present if number + 1 not in present)
    return list(zip(firsts, lasts, strict=True))


def true_stretches(mask: Array) -> Array:
    """Return the start and stop of each stretch in which a mask is true: (stretches, 2)."""
    return np.flatnonzero(np.diff(np.concatenate([[0], mask, [0]]))).reshape(-1, 2)


def require_memory(needed: int, what: str, remedy: str) -> None:
    """Refuse work that needs more bytes than this machine or container can give."""
    available = psutil.virtual_memory().available
    for limit in map(Path, _CONTAINER_LIMITS):
        if limit.exists() and (text := limit.read_text().strip()).isdigit():
            available = min(available, int(text))
    if needed > available:
        raise BadInput(
            f"{what} needs {needed / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB is free. {remedy}"
        )
