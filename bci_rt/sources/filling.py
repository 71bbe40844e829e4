"""Putting lost samples back in their places, as NaN, so that the pipeline can bridge and count them."""

import numpy as np

from bci_rt.arrays import Array
from bci_rt.features.gaps import LONGEST_GAP_SECONDS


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
