"""Electrodes in order of merit, so that the first few make a good set under their own common average."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import BadInput
from bci_rt.model.layout import Layout
from bci_rt.model.model import Model
from bci_rt.offline.electrodes.evidence import Evidence
from bci_rt.settings import FeatureSettings
from bci_rt.text import canonical

_SKILL_RANGE = (0.05, 0.95)  # beyond these, a correlation says little more about the signal-to-noise ratio
_SHORTLISTS = (768, 384, 192, 96, 48, 24, 12, 6)  # each leaves some to spare for a radio that carries a power of two
_TINY = 1e-9


@dataclass(frozen=True)
class Ranking:
    layout: Layout  # with every candidate
    ranks: Array  # (channels,): each one's place within its stream, from 0 for the best
    influence: Array  # (channels,): shares of 1, with every candidate in use
    healthy: Array  # (channels,): shares of the time

    def best(self, count: int) -> list[int]:
        """Return the places of the best `count` electrodes of each stream, in the layout's order."""
        require_count(self.layout, count)
        return np.flatnonzero(self.ranks < count).tolist()

    def untrained(self, count: int, task: Model, features: FeatureSettings) -> Model:
        """Return a model for the limbs of `task` that knows of no other electrodes than the best."""
        whole, places = self.layout, self.best(count)
        channels = tuple(whole.channels[place] for place in places)
        streams = whole.streams and tuple(whole.streams[place] for place in places)
        own = Layout.of(channels, whole.rate, features, streams=streams)
        layout = whole.model_copy(update={"channels": channels, "streams": streams, "features": own.features})
        return Model.untrained(layout, task.limbs, task.gated)

    def refined(self, count: int, calibrate: Callable[[Self, int], Evidence | None]) -> Self:
        """Rank ever shorter lists of the best again, each by a calibration on those alone, while there is one.

        Electrodes that can stand in for each other share their influence, and show their worth only once some are
        gone. The lengths do not depend on `count`, so a smaller choice is always part of a larger one.
        """
        ranking, length = self, largest_stream(self.layout)
        for shorter in _SHORTLISTS:
            if count < shorter <= length / 2 and (evidence := calibrate(ranking, shorter)):
                ranks = ranking.ranks.copy()
                ranks[ranking.best(shorter)] = rank(evidence.model.layout, [evidence]).ranks
                ranking, length = replace(ranking, ranks=ranks), shorter
        return ranking

    def summary(self, count: int) -> dict[str, Any]:
        """Return the chosen electrodes, and a row for each candidate with the best first, as plain values."""
        rows = [
            {
                "channel": self.layout.channels[place],
                "stream": self.layout.streams[place] if self.layout.streams else None,
                "rank": int(self.ranks[place]) + 1,
                "influence": round(float(self.influence[place]), 4),
                "healthy": round(float(self.healthy[place]), 4),
            }
            for place in np.argsort(self.ranks, kind="stable").tolist()
        ]
        return {"chosen": [self.layout.channels[place] for place in self.best(count)], "ranking": rows}


def largest_stream(layout: Layout) -> int:
    return max(own.stop - own.start for own in layout.groups.values())


def require_count(layout: Layout, count: int) -> None:
    if count > (most := largest_stream(layout)):
        where = " in a stream" if layout.streams else ""
        raise BadInput(f"--electrodes is {count}, but there are only {most} to choose from{where}. Give fewer.")


def rank(layout: Layout, found: Sequence[Evidence]) -> Ranking:
    """Rank the electrodes of a layout, by calibrations that each had all or some of them."""
    numbers = {canonical(label): place for place, label in enumerate(layout.channels)}
    places = [np.array([numbers[canonical(label)] for label in each.model.layout.channels]) for each in found]
    weights = np.zeros((len(found), len(layout.channels)))  # how much each calibration says of each electrode
    healthy = np.zeros(len(layout.channels))
    for weight, own, each in zip(weights, places, found, strict=True):
        weight[own] = each.model.seconds
        healthy[own] += each.model.seconds * each.healthy
    healthy /= weights.sum(axis=0)
    merits = _merits(found, places, weights / weights.sum(axis=0))
    covariances = np.array([_among_all(each.covariance, own, layout) for each, own in zip(found, places, strict=True)])
    ranks, averaged = np.zeros(len(healthy), int), layout.features.reference == "average"
    for stream in layout.groups.values():
        order = _eliminate(list(range(stream.start, stream.stop)), merits, covariances, healthy, averaged)
        ranks[order] = range(len(order))
    return Ranking(layout, ranks, merits.sum(axis=0), healthy)


def _merits(found: Sequence[Evidence], places: Sequence[Array], weights: Array) -> Array:
    """Return the influence of each electrode in each calibration, as shares of 1 over all of them.

    Influence is a share of one readout, however poor that is. So calibrations are compared by their signal-to-noise
    ratios. Readouts count by their correlations, lest the limb that is easiest to decode take every electrode.
    """
    merits = np.zeros(weights.shape)
    for name in dict.fromkeys(name for each in found for name in each.model.named_readouts):
        skills = np.clip([each.skill.get(name, 0.0) for each in found], *_SKILL_RANGE)
        shares = np.zeros(weights.shape)
        for share, own, each, skill in zip(shares, places, found, skills, strict=True):
            if readout := each.model.named_readouts.get(name):
                share[own] = readout.influence()[-1] * skill**2 / (1 - skill**2)
        shares *= weights
        merits += skills.max() * shares / (shares.sum() or 1)
    return merits / (merits.sum() or 1)


def _among_all(covariance: Array, places: Array, layout: Layout) -> Array:
    """An electrode that was not recorded with these counts as a usual one that shares nothing with them."""
    whole = np.eye(len(layout.channels))
    whole[np.ix_(places, places)] = covariance / (np.median(covariance.diagonal()) or 1)
    return whole


def _eliminate(places: list[int], merits: Array, covariances: Array, healthy: Array, averaged: bool) -> list[int]:
    """Drop one electrode of a stream after another, always the one that is missed least. Return the last one first.

    A set is worth the merit that it retains, minus the share of the time for which each of its electrodes is bad,
    since one bad electrode among few holds the decoder.
    """
    left, dropped = list(places), []
    while len(left) > 1:
        worth = 1 - healthy[left]
        for merit, covariance in zip(merits, covariances, strict=True):
            kept = fidelity_without_each(covariance[np.ix_(left, left)]) if averaged else 1 - np.eye(len(left))
            worth = worth + merit[left] @ kept
        dropped.append(left.pop(int(worth.argmax())))
    return [*left, *reversed(dropped)]


def fidelity_without_each(covariance: Array) -> Array:
    """Return how well each electrode (row) keeps its features once one (column) has left the common average.

    That is its signal's correlation with what it was in the calibration, to the fourth power: the squared correlation
    of two band powers. An electrode that has left has none.
    """
    count, sums, variances = len(covariance) - 1, covariance.sum(axis=1), covariance.diagonal()
    with_average = (sums[:, None] - covariance) / count
    of_average = (sums.sum() - 2 * sums + variances) / count**2
    own = variances[:, None]
    shared = (own - with_average) ** 2 / np.maximum(own * (own - 2 * with_average + of_average), _TINY)
    np.fill_diagonal(shared, 0)
    return shared**2
