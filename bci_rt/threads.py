"""Work that goes on beside the main thread."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

Item = TypeVar("Item")


@contextmanager
def repeating(work: Callable[[], None], interval: float) -> Iterator[None]:
    """Do something in a thread every `interval` seconds, and once more at the end."""
    done = threading.Event()

    def loop() -> None:
        while not done.wait(interval):
            work()
        work()

    thread = threading.Thread(target=loop, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join(timeout=10)  # a dead disk or terminal must not keep the process alive


def one_ahead(endless: Iterator[Item]) -> Iterator[Item]:
    """Return the same items. A thread makes each while the one before is in use, and begins at once."""
    thread = ThreadPoolExecutor(1)

    def items(coming: Future[Item]) -> Iterator[Item]:
        while True:
            ready = coming.result()
            coming = thread.submit(endless.__next__)
            yield ready

    return items(thread.submit(endless.__next__))
