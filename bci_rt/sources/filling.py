"""Putting lost samples back in their places, as NaN, so that the pipeline can bridge and count them."""

from dataclasses import replace
from functools import partial

import numpy as np

from bci_rt.arrays import Array
from bci_rt.features.gaps import LONGEST_GAP_SECONDS
from bci_rt.sources.recording import Read, Recording


def room_for(length: int, gaps: Array, missing: Array, rate: float) -> tuple[Array, Array]:
    """Return each sample's index once the short gaps are filled, and the new indices of the gaps that remain."""
    short = (missing >= 1) & (missing <= LONGEST_GAP_SECONDS * rate)
    steps = np.ones(length, int)
    steps[gaps[short]] += missing[short].astype(int)
    places = steps.cumsum() - 1
    return places, places[gaps[~short]]


def spread(values: Array, places: Array, length: int) -> Array:
    rows = np.full((length, *values.shape[1:]), np.nan, np.result_type(values, np.float32))
    rows[places] = values
    return rows


def spread_stamps(stamps: Array, places: Array, rate: float) -> Array:
    """Each lost sample is stamped by counting back from the next that arrived."""
    index = np.arange(places[-1] + 1)
    following = np.searchsorted(places, index)
    return stamps[following] - (places[following] - index) / rate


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
