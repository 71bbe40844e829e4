"""Somewhere else to keep a session whose disk has failed it at the end."""

import os
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from bci_rt.files import sync_tree


def rescue(session: Path, write: Callable[[Path], None], begun: Path | None = None) -> Path | None:
    """Return the first folder in which `write` succeeds: that `begun`, or a new one at home or for temporaries."""
    if begun:
        with suppress(OSError):
            write(begun)
            sync_tree(begun)
            return begun
    for parent in (os.environ.get("HOME"), None):
        with suppress(OSError):
            folder = Path(tempfile.mkdtemp(prefix=f"bci-rt-rescued-{session.name}-", dir=parent))
            try:
                write(folder)
                sync_tree(folder)
            except OSError:
                shutil.rmtree(folder)
            else:
                return folder
    return None
