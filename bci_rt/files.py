"""Writing a file so that it appears whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from bci_rt.errors import BadInput


def require_new(path: Path) -> None:
    """Refuse a path that is taken or has no folder, before any work is spent on its content."""
    if path.exists():
        raise BadInput(f"{path} exists and would be overwritten. Choose another name, or remove it first.")
    if not path.parent.is_dir():
        raise BadInput(f"The folder {path.parent} does not exist. Create it, or choose another path.")
    if not os.access(path.parent, os.W_OK):
        raise BadInput(f"The folder {path.parent} is not writable. Choose another path.")


@contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """Write beside `path`, and take its place only once everything is on the disk."""
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.{os.getpid()}.part")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
