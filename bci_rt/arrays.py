"""The array type, and the check that arrays will fit in memory."""

from pathlib import Path
from typing import Any

import psutil
from numpy.typing import NDArray

from bci_rt.errors import BadInput

Array = NDArray[Any]

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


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
