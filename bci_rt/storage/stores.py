"""Two places to keep named files: a folder, and scratch space that leaves nothing behind."""

import errno
import io
import sqlite3
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from bci_rt.files import atomic_write, sync


class Folder:
    """It is made with its first file."""

    def __init__(self, path: Path) -> None:
        self._path = path

    @contextmanager
    def write(self, name: str) -> Iterator[BinaryIO]:
        if not self._path.is_dir():
            self._path.mkdir()
            sync(self._path.parent)
        with atomic_write(self._path / name) as file:
            yield file

    def open(self, name: str) -> BinaryIO:
        return (self._path / name).open("rb")

    def sizes(self) -> dict[str, int]:
        return {path.name: path.stat().st_size for path in self._path.glob("*.npz")}

    def delete(self, name: str) -> None:
        (self._path / name).unlink(missing_ok=True)


class Scratch:
    """A temporary SQLite database. It spills to a file with no name, so even a killed process leaves nothing."""

    def __init__(self) -> None:
        self._database = sqlite3.connect("", isolation_level=None, check_same_thread=False)
        weakref.finalize(self, self._database.close)
        self._run("CREATE TABLE files (name TEXT PRIMARY KEY, content BLOB)")

    @contextmanager
    def write(self, name: str) -> Iterator[BinaryIO]:
        file = io.BytesIO()
        yield file
        self._run("REPLACE INTO files VALUES (?, ?)", name, file.getbuffer())

    def open(self, name: str) -> BinaryIO:
        ((content,),) = self._run("SELECT content FROM files WHERE name = ?", name)
        return io.BytesIO(content)

    def sizes(self) -> dict[str, int]:
        return dict(self._run("SELECT name, length(content) FROM files"))

    def delete(self, name: str) -> None:
        self._run("DELETE FROM files WHERE name = ?", name)

    def _run(self, statement: str, *values: Any) -> list[Any]:
        try:
            return self._database.execute(statement, values).fetchall()
        except (sqlite3.Error, OverflowError) as error:
            raise OSError(errno.EIO, str(error)) from None


Store = Folder | Scratch
