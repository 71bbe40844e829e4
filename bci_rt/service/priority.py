"""When cores are short, commands come first."""

import os
import sys
from contextlib import suppress

import psutil

_NICENESS = 5


def give_way() -> None:
    """Take a smaller share of a busy core. On Linux, also wait for it on waking, instead of interrupting."""
    os.nice(_NICENESS)
    if sys.platform == "linux":
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def come_first() -> None:
    """Give all threads of this process, and their later ones, the lowest real-time priority, if that is allowed."""
    if sys.platform == "linux":
        for thread in psutil.Process().threads():
            with suppress(OSError):
                os.sched_setscheduler(thread.id, os.SCHED_RR, os.sched_param(1))
