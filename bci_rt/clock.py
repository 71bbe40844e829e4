"""The clock by which commands and stalls are aged."""

import sys
import time


def uptime() -> float:
    """Return seconds on a clock that runs on while the machine is suspended. `time.monotonic` may not."""
    if sys.platform == "linux":
        return time.clock_gettime(time.CLOCK_BOOTTIME)
    if sys.platform == "darwin":
        return time.clock_gettime(time.CLOCK_MONOTONIC)
    return time.monotonic()
