"""A recording with its lost samples put back in their places."""

from dataclasses import replace
from functools import partial

import numpy as np

from bci_rt.arrays import Array
from bci_rt.recordings.recording import Read, Recording
from bci_rt.sources.filling import room_for, spread, spread_stamps


def filled(recording: Recording) -> Recording:
    """Return a recording in which the short gaps that its timestamps show are no breaks."""
    if recording.stamps is None or not recording.breaks:
        return recording
    stamps, rate, gaps = recording.stamps, recording.rate, np.array(recording.breaks)
    places, breaks = room_for(recording.length, gaps, np.rint((stamps[gaps] - stamps[gaps - 1]) * rate) - 1, rate)

    def signal(start: int, stop: int) -> Array:
        first, last = np.searchsorted(places, [start, stop]).tolist()
        values = recording.read(first, last) if last > first else np.zeros((0, len(recording.details)))
        return spread(values, places[first:last] - start, stop - start)

    def column(read: Read, start: int, stop: int) -> Array:
        earlier = np.searchsorted(places, np.arange(start, stop), "right") - 1
        return read(int(earlier[0]), int(earlier[-1]) + 1)[earlier - earlier[0]]

    return replace(
        recording,
        length=int(places[-1]) + 1,
        read=signal,
        stamps=spread_stamps(stamps, places, rate),
        breaks=tuple(breaks.tolist()),
        columns={name: partial(column, read) for name, read in recording.columns.items()},
    )
