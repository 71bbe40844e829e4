"""A session's events, as the lines of a lab book."""

from collections.abc import Iterable, Iterator
from typing import Any

from bci_rt.errors import listing
from bci_rt.recordings.readers.session_file import Entry
from bci_rt.recordings.readers.session_marks import NOTE, ORDER
from bci_rt.storage.catalogue import CONNECTED

_STAMPS = ("event", "timestamp", "level", "process", "exception", "fatal")


def in_words(events: Iterable[tuple[float, Entry]]) -> Iterator[tuple[float, Entry, tuple[str, str]]]:
    """Yield the operator's actions and notes, and the daemon's warnings, each with its sort and its text."""
    warned = None
    for seconds, event in events:
        name = event["event"]
        if name == NOTE:
            bad = f"The last {event['bad_seconds']:g} s are bad: " if "bad_seconds" in event else ""
            yield seconds, event, ("Note", bad + event["text"])
        elif name == ORDER:
            yield seconds, event, ("Operator", _order(event))
        elif name == CONNECTED:
            yield seconds, event, ("Daemon", "Connected to {name}: {channels} channels at {rate:g} Hz".format(**event))
        elif event["level"] in ("warning", "error") and name != warned:  # one that repeats is given once
            warned = name
            details = "; ".join(f"{key}: {_plain(value)}" for key, value in event.items() if key not in _STAMPS)
            yield seconds, event, ("Warning", name[:1].upper() + name[1:] + (f" ({details})" if details else ""))


def _order(event: Entry) -> str:
    """Sessions before version 3 of the format logged only what an order changed."""
    match event:
        case {"op": "rewind", "version": version}:
            return f"Rewound the calibration to model {version}"
        case {"op": "save", "path": path}:
            return f"Saved the model in {path}"
        case {"op": "load", "path": path}:
            return f"Loaded model {path}, with learning off"
        case {"loaded": _}:
            return "Loaded a model, with learning off"
        case {"stopped": stopped}:
            return "Stopped" if stopped else "Armed"
        case {"phase": phase}:
            return f"Chose the phase {phase}" if phase else "Chose the phase test, which freezes the model"
        case {"adapting": on}:
            return "Turned learning on" if on else "Froze the model"
        case {"paused": paused}:
            return "Paused" if paused else "Ended the pause"
        case {"excluded": channels}:
            return f"Channels excluded from now on: {listing(channels, 64) or 'none'}"
        case {"limits": limits}:
            return f"Set the speed limit to {_plain(limits['max_speed'])} a second, and the gain to {limits['gain']:g}"
    return event.get("op", "An order")


def _plain(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {_plain(each)}" for key, each in value.items())
    return f"{value:g}" if isinstance(value, float) else str(value)
