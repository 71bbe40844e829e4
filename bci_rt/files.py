"""Writing a file so that it appears whole or not at all, and is still there after a power cut."""

import errno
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
        sync(path.parent)
    finally:
        draft.unlink(missing_ok=True)


def sync(path: Path) -> None:
    """Wait until a file is on the disk. For a folder, that is the names in it."""
    if os.name == "nt":  # Windows cannot open a folder, and its file system journals the names
        return
    try:
        descriptor = os.open(path, os.O_RDONLY)
    except PermissionError:  # a folder that may be written but not listed
        return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some network file systems cannot sync a folder
            raise
    finally:
        os.close(descriptor)


def sync_tree(folder: Path) -> None:
    """Sync a folder with all that is in it, and its own name."""
    for path in [*folder.rglob("*"), folder, folder.parent]:
        sync(path)


def make_folder(path: Path) -> None:
    """Make a folder and its missing parents, and sync their names."""
    if not path.is_dir():
        make_folder(path.parent)
        path.mkdir(exist_ok=True)
        sync(path.parent)
