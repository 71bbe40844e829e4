"""Logging that cannot block. Each process writes to its ring; threads of the supervisor do the printing."""

import sys
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import datetime
from typing import Any

import structlog

from bci_rt.service.ring import Reader, Ring
from bci_rt.text import printable

_LEVELS = ("debug", "info", "warning", "error")


def log_to(ring: Ring, process: str) -> None:
    """Send this process's structlog events to a ring."""
    lock = threading.Lock()  # a ring has one writer

    def put(_: Any, level: str, event: Any) -> Any:
        stamps = {"timestamp": datetime.now().astimezone().isoformat(), "clock": time.monotonic()}
        with lock:
            ring.put({**event, **stamps, "level": "error" if level == "exception" else level, "process": process})
        raise structlog.DropEvent

    structlog.configure(processors=[structlog.processors.format_exc_info, put])


class Events:
    """One reader's view of all processes' events."""

    def __init__(self, rings: Mapping[str, Ring]) -> None:
        self._readers = [Reader(ring) for ring in rings.values()]

    def __iter__(self) -> Iterator[dict[str, Any]]:
        """Yield the events since the last call, in order of time."""
        events = [event for reader in self._readers for event in reader if event is not None]
        return iter(sorted(events, key=lambda event: event["clock"]))


def print_events(events: Events, level: str) -> None:
    render = structlog.dev.ConsoleRenderer(colors=sys.stderr.isatty(), sort_keys=False)
    for event in events:
        if _LEVELS.index(event["level"]) >= _LEVELS.index(level) and not event.get("fatal"):
            del event["clock"], event["process"]
            event["timestamp"] = event["timestamp"][11:19]
            event = {key: _harmless(value) if key != "exception" else value for key, value in event.items()}
            with suppress(OSError):  # a closed terminal must not end the session
                print(render(None, "", event), file=sys.stderr, flush=True)


def _harmless(value: Any) -> Any:
    """A note or a name must not be able to steer the terminal."""
    return printable(value) if isinstance(value, str) else value
