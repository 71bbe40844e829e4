"""The pre-flight list: whether the daemon is ready to be armed, and if not, why."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

from bci_rt.effector.status import Status
from bci_rt.errors import listing
from bci_rt.model.layout import Layout
from bci_rt.model.values import FILLING

_UNLIKE_OTHERS, _UNLIKE_CALIBRATION = 3.0, 1.5  # a level this many times higher or lower gives a warning
_LOUD_LINE_DB = 20
_SOME_LOSS, _MUCH_LOSS = 0.005, 0.1
_SESSION_HOURS, _HISTORY_BYTES = 2, 2e9  # that the disk should have room for
_FEEDBACK_MS = 1000


class Check(NamedTuple):
    verdict: Literal["good", "doubtful", "bad"]
    text: str


def preflight(
    status: Status, layout: Layout | None, measures: dict[str, Any] | None, free_bytes: float
) -> dict[str, Any]:
    """It is ready (`fit`) if no check is "bad". A "doubtful" check is a warning. The worst checks come first."""
    if not (status.responding and status.source and layout):
        checks = [Check("bad", f"There is no signal: {status.hold or status.reason}.")]
    else:
        checks = [*_source(status), *_channels(status, layout.channels, measures)]
        checks += [*_line(measures, layout.features.notch_hz), _loss(status)]
    checks += [*_session(status), _disk(status, free_bytes)]
    checks.sort(key=lambda check: ("bad", "doubtful", "good").index(check.verdict))
    fit = checks[0].verdict != "bad"
    summary = "Ready to arm" if fit else "Not ready to arm"
    warnings = sum(check.verdict == "doubtful" for check in checks)
    if fit and warnings:
        summary += ": 1 warning" if warnings == 1 else f": {warnings} warnings"
    return {"fit": fit, "summary": summary, "checks": [{"verdict": verdict, "text": text} for verdict, text in checks]}


def _source(status: Status) -> Iterator[Check]:
    stream = f"{status.source}: {status.channels} channels at {status.rate:g} Hz"
    if status.origin == "live":
        yield Check("good", f"Live signal from {stream}.")
    else:
        kind = "replay" if status.origin == "replay" else "simulation"
        yield Check("doubtful", f"This is a {kind}, not a live signal ({stream}). Keep motors off.")
    if status.hold and not status.paused:
        temporary = status.hold.startswith(FILLING)
        yield Check("doubtful" if temporary else "bad", f"The effector would be held still: {status.hold}.")


def _channels(status: Status, channels: Sequence[str], measures: dict[str, Any] | None) -> Iterator[Check]:
    bad = {name: how for name, how in status.bad_channels.items() if name not in status.excluded}
    if bad:
        names = listing((f"{name} is {how}" for name, how in bad.items()), 4)
        yield Check("bad", f"{names}. Check the contact, or exclude the channel.")
    if measures is None:
        yield Check("bad", "Less than one second of signal has arrived.")
        return
    levels = dict(zip(channels, measures["levels"], strict=False))
    if odd := _outliers(levels, _UNLIKE_OTHERS, [*bad, *status.excluded]):
        yield Check("doubtful", f"These levels differ from the other channels: {odd}.")
    elif not bad:
        yield Check("good", f"All channels in use are good; {len(status.excluded) or 'none'} excluded.")
    if changed := _outliers(status.levels, _UNLIKE_CALIBRATION, [*bad, *status.excluded]):
        yield Check("doubtful", f"These levels differ from the calibration: {changed}.")
    elif status.levels:
        yield Check("good", "The levels are close to those of the calibration.")


def _outliers(levels: dict[str, float], ratio: float, ignored: Sequence[str]) -> str:
    odd = {name: level for name, level in levels.items() if not 1 / ratio <= level <= ratio and name not in ignored}
    return listing((f"{name} ×{level:.2g}" for name, level in odd.items()), 4)


def _line(measures: dict[str, Any] | None, notch_hz: float | None) -> Iterator[Check]:
    if measures and measures["line_hz"]:
        words = "Line noise at {line_hz} Hz is {line_db:.0f} dB above the signal".format(**measures)
        if notch_hz == measures["line_hz"]:
            yield Check("good", f"{words}, and the notch removes it.")
        elif measures["line_db"] > _LOUD_LINE_DB:
            yield Check("doubtful", f"{words}. Check the ground, or set features.notch_hz.")
        else:
            yield Check("good", f"{words}.")


def _loss(status: Status) -> Check:
    share = status.recent_lost_share
    text = f"{share:.1%} of the samples were lost in the last minute."
    if share < _SOME_LOSS:
        return Check("good", text)
    return Check("bad" if share > _MUCH_LOSS else "doubtful", f"{text} Check the radio link.")


def _session(status: Status) -> Iterator[Check]:
    feedback = status.feedback
    if feedback.problem:
        yield Check("bad" if status.adapting else "doubtful", f"Feedback: {feedback.problem}.")
    elif feedback.age_ms is not None and feedback.age_ms < _FEEDBACK_MS:
        yield Check("good", "Feedback is arriving from a task.")
    elif status.adapting:
        yield Check("doubtful", "No feedback is arriving, so nothing can be learned. Run the command bci-rt task.")
    if not status.model and not status.adapting:
        yield Check("doubtful", "There is no model and learning is off, so nothing will move.")
    for text in status.notices:
        yield Check("doubtful", f"{text[:1].upper()}{text[1:].removesuffix('.')}.")


def _disk(status: Status, free_bytes: float) -> Check:
    if problem := status.recording.problem or status.learner.checkpoint_error:
        return Check("bad", f"The session is not being saved: {problem}.")
    hourly = 3600 * (status.rate or 0) * (4 * (status.channels or 0) + 9)  # a sample's values, and its stamp
    text = f"The disk has {free_bytes / 1e9:.1f} GB free."
    if free_bytes > _SESSION_HOURS * hourly + _HISTORY_BYTES:
        return Check("good", text)
    return Check("doubtful", text + (f" An hour of this signal takes {hourly / 1e9:.1f} GB." if hourly else ""))
