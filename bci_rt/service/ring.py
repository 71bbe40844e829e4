"""Messages in shared memory, from one writer to any readers. Nobody ever waits or holds a lock."""

import mmap
import os
import struct
import tempfile
import weakref
import zlib
from collections.abc import Iterator
from multiprocessing.reduction import DupFd
from typing import Any

import msgpack

_ENTRY = struct.Struct("<QQQQ")  # a message's number, offset, length and checksum
_COUNT, _SIZE = 0, 1  # the words that the memory begins with
_HEAD_BYTES = 16


class Ring:
    """Numbered messages, of which the newest overwrite the oldest.

    A message counts once its bytes and its index entry are in place, so a writer may be killed at any
    point. A reader checks its copy against the checksum, so it sees a whole message or none. The memory
    has no name: it goes with the last process that maps it, however that ends.
    """

    def __init__(self, capacity: int, slots: int) -> None:
        file = _nameless_file()
        os.ftruncate(file, _HEAD_BYTES)
        self._open(file, slots)
        self.widen(capacity)

    def __getstate__(self) -> tuple[Any, int]:
        """Pass the memory on to a process that is being started."""
        return DupFd(self._file), self._slots

    def __setstate__(self, state: tuple[Any, int]) -> None:
        self._open(state[0].detach(), state[1])

    def __len__(self) -> int:
        """How many messages have ever been written."""
        return self._head[_COUNT]

    def widen(self, capacity: int) -> None:
        """Make room for at least so many bytes. The messages stay, and the other processes follow."""
        if (size := self._start + capacity) > self._head[_SIZE]:
            os.ftruncate(self._file, size)
            self._head[_SIZE] = size

    def put(self, value: Any) -> None:
        """Append a value that msgpack can hold."""
        content, view, number = msgpack.packb(value, default=str), self._view(), len(self)
        largest = (len(view) - self._start) // 3  # so that writing one message never reaches the one before
        if len(content) > largest:
            raise ValueError(f"a message of {len(content)} bytes exceeds the ring's limit of {largest}")
        _, offset, length, _ = _ENTRY.unpack_from(view, self._slot(number - 1)) if number else (0, 0, 0, 0)
        offset += length
        if not self._start <= offset <= len(view) - len(content):
            offset = self._start
        view[offset : offset + len(content)] = content
        _ENTRY.pack_into(view, self._slot(number), number, offset, len(content), zlib.crc32(content))
        self._head[_COUNT] = number + 1

    def get(self, number: int) -> Any:
        """Return a message, or None if it has been overwritten."""
        view = self._view()
        found, offset, length, checksum = _ENTRY.unpack_from(view, self._slot(number))
        content = view[offset : offset + length]
        whole = found == number and length and zlib.crc32(content) == checksum
        return msgpack.unpackb(content) if whole else None

    def latest(self) -> Any:
        """Return the newest message, or None if there is none yet."""
        for _ in range(100 if len(self) else 0):  # it is missed only if the writer has gone right round meanwhile
            if (value := self.get(len(self) - 1)) is not None:
                return value
        return None

    def _open(self, file: int, slots: int) -> None:
        self._file, self._slots, self._start = file, slots, _HEAD_BYTES + slots * _ENTRY.size
        weakref.finalize(self, os.close, file).atexit = False
        self._memory = mmap.mmap(file, _HEAD_BYTES)
        self._head = memoryview(self._memory).cast("Q")

    def _view(self) -> mmap.mmap:
        if len(self._memory) < self._head[_SIZE]:
            self._memory = mmap.mmap(self._file, self._head[_SIZE])
        return self._memory

    def _slot(self, number: int) -> int:
        return _HEAD_BYTES + number % self._slots * _ENTRY.size


def _nameless_file() -> int:
    """On Linux it lies in memory, and outside the small /dev/shm of a container."""
    if hasattr(os, "memfd_create"):
        return os.memfd_create("bci-rt")
    with tempfile.TemporaryFile() as file:
        return os.dup(file.fileno())


class Reader:
    """One reader's place in a ring."""

    def __init__(self, ring: Ring, position: int = 0) -> None:
        self._ring, self.position = ring, position

    @property
    def behind(self) -> int:
        return len(self._ring) - self.position

    def __iter__(self) -> Iterator[Any]:
        """Yield the messages written since the last call, with None for each that was lost."""
        for _ in range(self.behind):
            self.position += 1
            yield self._ring.get(self.position - 1)

    def newest(self) -> Any:
        """Skip to the end. Return the last message, or None if nothing has been written since the last call."""
        if not self.behind:
            return None
        self.position = len(self._ring)
        return self._ring.latest()
