"""Work that repeats beside the main thread."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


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
