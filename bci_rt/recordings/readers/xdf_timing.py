"""The clock of an XDF file's signal, and what its jumps mean for the labels in the other streams."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import BadInput
from bci_rt.recordings.recording import Recording, Series
from bci_rt.recordings.stamps import in_seconds, read_timing

_JUMP_SECONDS = 10  # a longer gap may be a jump of one stream's clock
_FAR_SECONDS = 600  # a label this far outside the signal is on another clock


def timed(recording: Recording, stamps: Array, rate: float, others: list[Array]) -> Recording:
    """Return the recording with its samples' times, its breaks and notes on them, and no label from a wrong clock.

    `stamps` are the signal's and `others` those of the other streams, as the file has them.
    """
    try:
        timing = read_timing(stamps, recording.path, rate)
    except BadInput:
        note = ("Its timestamps are missing or do not advance, so its samples are taken to follow on.",)
        start = np.nan_to_num(in_seconds(stamps[:1]))
        times = start + np.arange(len(stamps)) / rate
        return replace(recording, stamps=times, notes=recording.notes + note * (len(stamps) > 1))
    breaks, notes = np.array(timing.breaks, int), timing.clock.findings(rate)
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
        if timing.clock.unit != 1 and len(series.times):
            series = _in_unit(series, stamps, timing.clock.unit)
        return _ended(series, times, times[breaks[long]]) if series.held and len(series.times) else series

    series = {name: partial(on_this_clock, load) for name, load in recording.series.items()}
    notes = [*recording.notes, *notes]
    return replace(recording, stamps=times, breaks=timing.breaks, series=dict(series), notes=tuple(notes))


def _false_jumps(jumps: Array) -> Array:
    """Return which gaps are the clock's own: time never runs back, and a jump ahead that is taken back was none."""
    false = jumps < 0
    for back in np.flatnonzero(jumps < -1):
        false[:back] |= np.abs(jumps[:back] + jumps[back]) < 0.1
    return false


def _in_unit(series: Series, stamps: Array, unit: float) -> Series:
    """Beside a signal that counts ticks, only a stream that counts the same ticks can be placed."""
    middle = np.median(series.times)
    if in_seconds(stamps[:1])[0] != stamps[0]:  # Unix time, which any stream may have in any unit
        return series
    if stamps.min() <= middle <= stamps.max() and np.ptp(series.times) > 2 * unit * np.ptp(stamps):
        return Series.of(series.times * unit, series.values, series.held)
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
    unknown = np.full((1, series.values.shape[1]), np.nan if series.values.dtype.kind == "f" else "")
    note = f"It gives no labels from {min(ends) - times[0]:.1f} s on, since its clock or the signal's has jumped."
    values = np.concatenate([series.values[kept], unknown])
    return replace(series, times=np.append(own[kept], min(ends)), values=values, notes=(*series.notes, note))
