"""The clock of an XDF file's signal, and what its jumps mean for the labels in the other streams."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import BadInput
from bci_rt.recordings.recording import Recording, Series
from bci_rt.recordings.stamps import in_seconds, read_timing
from bci_rt.sources.clock import unix_unit

_JUMP_SECONDS = 10  # a longer gap may be a jump of one stream's clock
_FAR_SECONDS = 600  # a label this far outside the signal is on another clock
_MANY_ROWS = 100  # show how long a stream lasts
_TIMES_TOO_LONG = 100  # a stream that outlasts the signal so many times over does not count seconds


def timed(recording: Recording, stamps: Array, rate: float, others: list[Array]) -> Recording:
    """Return the recording with its samples' times, its breaks and notes on them, and no label from a wrong clock.

    `stamps` are the signal's and `others` those of the other streams, as the file has them.
    """
    try:
        timing = read_timing(stamps, recording.path, rate)
    except BadInput:
        note = "Its timestamps are missing or do not advance, so its samples are taken to follow on."
        start = np.nan_to_num(in_seconds(stamps[:1]))
        times = start + np.arange(len(stamps)) / rate
        return replace(recording, stamps=times, notes=(*recording.notes, note) if len(stamps) > 1 else recording.notes)
    breaks = np.array(timing.breaks, int)
    notes = [*recording.notes, *timing.clock.findings(rate)]
    jumps = timing.times[breaks] - timing.times[breaks - 1] - timing.clock.period
    false = _false_jumps(jumps)
    shifts = np.zeros(len(stamps))
    shifts[breaks[false]] = -jumps[false]
    times = timing.times + shifts.cumsum()
    if false.any():
        notes.append(
            f"Its timestamps jump by {jumps[false][0]:+.1f} s after {breaks[false][0] / rate:.1f} s of signal. "
            f"The samples are taken to follow on there ({false.sum()} such jumps in all), so check the labels."
        )
    last_label = max((in_seconds(each)[-1] for each in others if len(each)), default=np.inf)
    long = ~false & (jumps > _JUMP_SECONDS)
    for sample, jump in zip(breaks[long], jumps[long], strict=True):
        if times[-1] - last_label > min(jump, times[-1] - times[sample]) - _JUMP_SECONDS / 2:
            notes.append(
                f"Its timestamps jump {jump:.0f} s ahead after {sample / rate:.1f} s of signal, and the other streams "
                "end before it does. If its clock jumped, the labels after that are wrong or missing."
            )

    def on_this_clock(load: Callable[[], Series]) -> Series:
        series = load()
        if not len(series.times):
            return series
        if timing.clock.unit != unix_unit(stamps):  # Unix time is converted in each stream on its own
            series = _in_unit(series, stamps, timing.clock.unit)
        if len(series.times) > _MANY_ROWS:
            length = len(series.times) * np.median(np.diff(series.times))
            if length > _TIMES_TOO_LONG * (times[-1] - times[0]):
                raise BadInput(
                    f"The labels in {recording.path} seem to last {length:.0f} s, far longer than its signal, "
                    "so their timestamps are not in seconds. Record both with LSL's clock."
                )
        return _ended(series, times, times[breaks[long]]) if series.held else series

    series = {name: partial(on_this_clock, load) for name, load in recording.series.items()}
    return replace(recording, stamps=times, breaks=timing.breaks, series=dict(series), notes=tuple(notes))


def series_until_jump(stamps: Array, values: Array, held: bool) -> Series:
    """Return a stream's rows until its clock jumps back for good. Later ones would mix with those before the jump."""
    seconds = in_seconds(stamps)
    steps = np.diff(seconds)
    back = np.flatnonzero(steps < -steps[np.isfinite(steps)].max(initial=1))  # further than any step makes up for
    if not len(back):
        return Series.of(stamps, values, held)
    last = back[0]
    series = Series.of(stamps[: last + 1], values[: last + 1], held)
    note = f"Its timestamps jump back by {-steps[last]:.1f} s, so its last {len(steps) - last} rows give no labels."
    return replace(series.interrupted(series.times[-1]), notes=(note,))


def _false_jumps(jumps: Array) -> Array:
    """Return which gaps are the clock's own: time never runs back, and a jump ahead that is taken back was none."""
    false = jumps < 0
    for back in np.flatnonzero(jumps < -1):
        false[:back] |= np.abs(jumps[:back] + jumps[back]) < 0.1
    return false


def _in_unit(series: Series, stamps: Array, unit: float) -> Series:
    """Beside a signal that counts ticks, only a stream that counts the same ticks can be placed."""
    middle = np.median(series.times)
    if stamps.min() <= middle <= stamps.max() and np.ptp(series.times) > 2 * unit * np.ptp(stamps):
        return replace(series, times=series.times * unit)
    raise BadInput(
        "The signal's timestamps are not in seconds, and those of the labels are on another clock. "
        "Record both with LSL's clock, or give --labels a table of events whose name ends in events.tsv."
    )


def _ended(series: Series, times: Array, resumed: Array) -> Series:
    """End a held value where the clocks have parted. `resumed` has the signal's times after its long gaps."""
    own = series.times
    ends = list(resumed[resumed > own[-1]][:1])
    if own[-1] < times[0] - _FAR_SECONDS:
        ends.append(times[0])
    last = int(np.searchsorted(own, times[-1])) - 1
    if 0 <= last < len(own) - 1 and own[last + 1] > times[-1] + _FAR_SECONDS:
        ends.append(own[last] + (np.median(np.diff(own[: last + 1])) if last else 0.0))
    if not ends:
        return series
    kept = own <= min(ends)
    note = f"It gives no labels from {min(ends) - times[0]:.1f} s on, since its clock or the signal's has jumped."
    series = replace(series, times=own[kept], values=series.values[kept], notes=(*series.notes, note))
    return series.interrupted(min(ends))
