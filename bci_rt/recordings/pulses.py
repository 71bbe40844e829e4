"""Trigger channels: flags beside their codes, and brief pulses in place of a code that is held."""

from dataclasses import replace

import numpy as np

from bci_rt.arrays import Array
from bci_rt.recordings.series import Series, is_known
from bci_rt.text import canonical

CODE_BITS = 0xFFFF  # BioSemi has the amplifier's flags above these
_PULSE_SECONDS = 0.25  # no state is this brief
_BRIEF_SECONDS = 0.6  # a state could be, and so could a pulse
_QUIET_SHARE = 0.75  # of the time, between pulses
_DURATIONS = "give --labels a table with the columns onset, duration and trial_type"


def has_flags(label: str, values: Array) -> bool:
    """Whether a trigger has flags above `CODE_BITS`: it is BioSemi's, or rests at 0 only once they are removed."""
    return canonical(label) == "status" or (0 not in values and 0 in values & CODE_BITS)


def changes(values: Array) -> Array:
    """Return the rows of a column that differ from the one before, and the first."""
    known = is_known(values)
    return np.flatnonzero(np.append(True, (values[1:] != values[:-1]) & (known[1:] | known[:-1])))


def with_pulses_held(series: Series) -> Series:
    """If the states come as pulses, let each last until the next. Say so in a note."""
    rows = changes(series.values[:, 0])
    times, values = series.times[rows], series.values[rows, 0]
    lengths = np.diff(times, append=series.times[-1])
    distinct, codes = np.unique(values, return_inverse=True)
    usual = np.bincount(codes, lengths).argmax()
    if values.dtype.kind == "U" and any(map(str.isalpha, distinct[usual])):
        return series  # a trigger rests at a number or a blank; a word is a state
    quiet = (codes == usual) | ~is_known(values)
    pulses = np.flatnonzero(np.diff(~quiet, prepend=False, append=False)).reshape(-1, 2)
    if len(pulses) < 2 or lengths[quiet].sum() <= _QUIET_SHARE * lengths.sum():
        return series
    widths = np.array([lengths[start:stop].sum() for start, stop in pulses])
    width = float(np.median(widths))
    if width > _BRIEF_SECONDS:
        return series
    if width > _PULSE_SECONDS or widths.max() > _BRIEF_SECONDS:
        note = (
            f"Its states mostly last only {1000 * width:.3g} ms. If they mark the starts of longer ones, {_DURATIONS}."
        )
        return replace(series, notes=(*series.notes, note))
    steadiest = [start + lengths[start:stop].argmax() for start, stop in pulses]  # the bits of a port settle in turn
    note = (
        f"It holds {len(pulses)} pulses of about {1000 * width:.3g} ms, so each code is taken to last until the next. "
        f"If the states end sooner, {_DURATIONS}."
    )
    return Series(times[pulses[:, 0]], values[steadiest, None], held=True, notes=(*series.notes, note))
