"""The codes in the Status or trigger channel of an EDF or BDF file.

Amplifiers store a code as it is, whatever calibration their header gives that channel. Libraries such as EDFlib and
edfio calibrate it like any other value. Only the stored values tell which was done.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bci_rt.arrays import Array
from bci_rt.recordings.pulses import CODE_BITS, has_flags
from bci_rt.sources.kinds import carries_codes
from bci_rt.text import canonical

_FINEST_AMPLIFIER_STEP = 0.01  # µV; BioSemi's is 1/32
_MOST_LEVELS = 32  # of a channel that changes at nearly every sample and still holds codes


@dataclass(frozen=True)
class Coding:
    """How stored integers become codes."""

    step: float = 1.0
    zero: float = 0.0
    flagged: bool = False
    note: str = ""

    def codes(self, stored: Array) -> Array:
        whole = np.rint(stored * self.step + self.zero).astype(np.int64)
        return (whole & CODE_BITS if self.flagged else whole).astype(float)


def coding_of(label: str, signal: Any, pieces: Iterable[Array], bdf: bool) -> Coding | None:
    """Return None for a channel that measures something. `pieces` are its stored integers."""
    status = canonical(label) == "status" or canonical(signal.transducer_type) == "triggers and status"
    if not status and not carries_codes(label):
        return None
    levels, restless = _levels(pieces)
    step, zero = _calibration(signal)
    note = ""
    if (step, zero) != (1, 0):
        if restless and len(levels) > _MOST_LEVELS:
            return None  # an analogue input
        values = levels * step + zero
        amplifiers = bdf and abs(step) > _FINEST_AMPLIFIER_STEP and abs(zero) < 1
        if not amplifiers and _are_whole(values, step):
            note = f"The codes of {label} are its calibrated values, rounded to whole numbers."
        elif not amplifiers and (np.abs(levels[np.abs(values) <= abs(step)]) > _MOST_LEVELS).any():
            return None  # it rests at a calibrated zero, and its other levels are fractions
        else:
            step, zero = 1.0, 0.0
            note = f"The codes of {label} are its stored integers. The calibration in its header is not applied."
    codes = Coding(step, zero).codes(levels).astype(np.int64)
    return Coding(step, zero, bdf and (status or has_flags(label, codes)), note)


def is_uncalibrated(signal: Any) -> bool:
    return signal.digital_min == signal.digital_max or signal.physical_min == signal.physical_max


def _levels(pieces: Iterable[Array]) -> tuple[Array, bool]:
    """Return the distinct values, and whether most samples differ from the one before."""
    levels = np.zeros(0, np.int64)
    changes = 0
    samples = 0
    for piece in pieces:
        levels = np.union1d(levels, piece)
        changes += int(np.count_nonzero(np.diff(piece)))
        samples += len(piece)
    return levels, changes > samples / 2


def _calibration(signal: Any) -> tuple[float, float]:
    """Return the physical size of a step, and the physical value of a stored zero."""
    if is_uncalibrated(signal):
        return 1.0, 0.0
    step = (signal.physical_max - signal.physical_min) / (signal.digital_max - signal.digital_min)
    return step, signal.physical_min - step * signal.digital_min


def _are_whole(values: Array, step: float) -> bool:
    """Whether they are distinct whole numbers, to within the one step that a writer loses by truncating."""
    nearest = np.rint(values)
    close = np.abs(values - nearest) <= 1.001 * abs(step)
    return abs(step) <= 1 and bool(close.all()) and len(np.unique(nearest)) == len(values)
