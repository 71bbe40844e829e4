"""The pre-flight list: whether the daemon is ready to be armed, and if not, why."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

from bci_rt.decoding.health import Health
from bci_rt.effector.status import Status
from bci_rt.errors import listing
from bci_rt.model.layout import Layout
from bci_rt.model.values import BASELINE, FILLING

_UNLIKE_OTHERS, _UNLIKE_CALIBRATION = 3.0, 1.5  # a level this many times higher or lower gives a warning
_LOUD_LINE_DB = 20
_SOME_LOSS, _MUCH_LOSS = 0.005, 0.1
_SESSION_HOURS, _HISTORY_BYTES = 2, 2e9  # that the disk should have room for
_TICK_BYTES = 1000  # that the recording takes for a tick's command, feedback and label
_FEEDBACK_MS = 1000
Verdict = Literal["good", "doubtful", "bad"]


class Check(NamedTuple):
    verdict: Verdict
    text: str


def preflight(
    status: Status, layout: Layout | None, measures: dict[str, Any] | None, free_bytes: float
) -> dict[str, Any]:
    """It is ready (`fit`) if no check is "bad". A "doubtful" check is a warning. The worst checks come first."""
    if not (status.responding and status.source and layout):
        checks = [Check("bad", f"There is no signal: {(status.hold or status.reason).removesuffix('.')}.")]
    else:
        checks = [*_source(status), *_channels(status, layout.channels, measures)]
        checks += [*_line(measures, layout.features.notch_hz), _loss(status), *_health(status.health)]
    checks += [*_session(status), _disk(status, layout, free_bytes)]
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
    if status.baseline.state == "measuring":
        yield Check("good", f"A baseline is being taken: {status.baseline.seconds_left:.0f} s are left.")
    if status.hold and status.hold != BASELINE and not status.paused:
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
    if by_stream := listing(f"{own:.1%} of {name}" for name, own in status.recent_lost_by_stream.items()):
        text = f"Samples lost in the last minute: {by_stream}."
    else:
        text = f"{share:.1%} of the samples were lost in the last minute."
    if share < _SOME_LOSS:
        return Check("good", text)
    return Check("bad" if share > _MUCH_LOSS else "doubtful", f"{text} Check the radio link.")


def _health(health: Health) -> Iterator[Check]:
    if health.figure is not None:
        verdict: Verdict = "good" if health.advice == "carry on" else "doubtful"
        yield Check(verdict, f"The model's health is {health.figure:.2f} out of 1: {health.advice}.")


def _session(status: Status) -> Iterator[Check]:
    feedback = status.feedback
    needs_feedback = status.adapting and status.phase != "use"
    if feedback.problem:
        yield Check("bad" if needs_feedback else "doubtful", f"Feedback: {feedback.problem}.")
    elif feedback.age_ms is not None and feedback.age_ms < _FEEDBACK_MS:
        yield Check("good", "Feedback is arriving from a task.")
    elif needs_feedback:
        yield Check("doubtful", "No feedback is arriving, so nothing can be learned. Run the command bci-rt task.")
    if not status.model and not status.adapting:
        yield Check("doubtful", "There is no model and learning is off, so nothing will move.")
    for text in status.notices:
        yield Check("doubtful", f"{text[:1].upper()}{text[1:].removesuffix('.')}.")


def _disk(status: Status, layout: Layout | None, free_bytes: float) -> Check:
    if problem := status.recording.problem or status.learner.checkpoint_error:
        return Check("bad", f"The session is not being saved: {problem}.")
    text = f"The disk has {free_bytes / 1e9:.1f} GB free"
    room = max(0, free_bytes - _HISTORY_BYTES)
    if not (status.rate and status.channels):
        return Check("good" if room else "doubtful", f"{text}.")
    sample_bytes = 4 * status.channels + 9  # its values, and its stamp
    if layout and layout.streams:  # each is also kept as it came
        sample_bytes += 4 * status.channels + 9 * len(layout.groups)
    hourly = 3600 * (status.rate * sample_bytes + _TICK_BYTES * 1000 / status.step_ms)
    hours = room / hourly
    text += f": {hours:.{0 if hours >= 10 else 1}f} hours of recording, at {hourly / 1e9:.2g} GB an hour."
    return Check("good" if hours > _SESSION_HOURS else "doubtful", text)
