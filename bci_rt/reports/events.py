"""A session's events, as the lines of a lab book."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from bci_rt.effector.messages import BASELINE_TAKEN, NOTE, ORDER
from bci_rt.errors import listing
from bci_rt.recordings.readers.session_file import Entry
from bci_rt.storage.catalogue import CONNECTED

_STAMPS = ("event", "timestamp", "level", "process", "exception", "fatal")
_BASELINE_REFUSED = "the baseline was refused"
_UNDID = "Undid the last baseline"


class Event(NamedTuple):
    seconds: float
    time: str  # by the lab's clock
    kind: str
    text: str


def in_words(entries: Iterable[tuple[float, Entry]]) -> Iterator[Event]:
    """Yield the operator's actions and notes, how each baseline ended, and the daemon's warnings."""
    last_warning = None
    undoing = _UNDID  # what it would mean to undo the baseline now
    for seconds, entry in entries:
        name = entry["event"]
        if name == NOTE:
            bad = f"The last {entry['bad_seconds']:g} s are bad: " if "bad_seconds" in entry else ""
            kind, text = "Note", bad + entry["text"]
        elif name == ORDER and "baseline_on" in entry:
            kind, text = "Operator", "Began a baseline" if entry["baseline_on"] else undoing
            undoing = "Cancelled the baseline" if entry["baseline_on"] else _UNDID
        elif name in (BASELINE_TAKEN, _BASELINE_REFUSED):
            undoing = "Dismissed the refusal" if name == _BASELINE_REFUSED else _UNDID
            kind, text = "Daemon", _baseline_outcome(entry)
        elif name.startswith("the baseline "):  # a notice, which repeats that outcome
            continue
        elif name == ORDER:
            kind, text = "Operator", _order(entry)
        elif name == CONNECTED:
            kind, text = "Daemon", "Connected to {name}: {channels} channels at {rate:g} Hz".format(**entry)
        elif entry["level"] in ("warning", "error") and name != last_warning:  # one that repeats is given once
            last_warning = name
            details = "; ".join(f"{key}: {_plain(value)}" for key, value in entry.items() if key not in _STAMPS)
            kind, text = "Warning", name[:1].upper() + name[1:] + (f" ({details})" if details else "")
        else:
            continue
        yield Event(round(seconds, 1), entry["timestamp"][11:19], kind, text)


def _baseline_outcome(event: Entry) -> str:
    if event["event"] == _BASELINE_REFUSED:
        return f"The baseline was refused: {event['why']}"
    if left_out := event["left_out"]:
        return f"The baseline was taken, without {listing(left_out, 64)}, which may have failed"
    return "The baseline was taken"


def _order(event: Entry) -> str:
    """Sessions before version 3 of the format logged only what an order changed."""
    match event:
        case {"op": "rewind", "version": "supervised"}:
            return "Returned to the supervised calibration"
        case {"op": "rewind", "version": version}:
            return f"Rewound the calibration to model {version}"
        case {"op": "release", "switches": switches}:
            return f"Released {listing(switches, 32)}"
        case {"op": "save", "path": path}:
            return f"Saved the model in {path}"
        case {"op": "load", "path": path}:
            return f"Loaded model {path}, with learning off"
        case {"loaded": _}:
            return "Loaded a model, with learning off"
        case {"stopped": stopped}:
            return "Stopped" if stopped else "Armed"
        case {"phase": "use", "adapting": on}:
            return f"Chose the phase use, with learning {'on' if on else 'off'}"
        case {"phase": phase}:
            return f"Chose the phase {phase}" if phase else "Chose the phase test, which freezes the model"
        case {"adapting": on}:
            return "Turned learning on" if on else "Froze the model"
        case {"paused": paused}:
            return "Paused" if paused else "Resumed"
        case {"excluded": channels}:
            return f"Channels excluded from now on: {listing(channels, 64) or 'none'}"
        case {"limits": limits}:
            return f"Set the speed limit to {_plain(limits['max_speed'])} a second, and the gain to {limits['gain']:g}"
    return event.get("op", "A request")


def _plain(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {_plain(each)}" for key, each in value.items())
    return f"{value:g}" if isinstance(value, float) else str(value)
