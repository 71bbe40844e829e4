"""Learning curves: a learner's score, frozen on the test data, against the seconds that it has learned from."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from bci_rt.arrays import Array
from bci_rt.decoding.scores import cosines
from bci_rt.learning.regression import make_estimator
from bci_rt.pls.penalised import PREWNPLS
from bci_rt.pls.recursive import RecursivePLS
from bci_rt.settings import ModelSettings
from bci_rt.study.epochs import Epochs
from bci_rt.study.outcome import Point, mean_correlation, rmse
from bci_rt.study.ridge import Ridge

LEARNERS = {"default": "Default", "papers": "Papers' learner", "ridge": "Ridge"}  # with their titles
_SECONDS = (2, 5, 10, 20, 30, 60, 90, 120, 150, 190, *(300 * 2**doubling for doubling in range(10)))
_TESTED_AT_ONCE = 500  # epochs

Fitted = RecursivePLS | Ridge


def curve_counts(epochs: int, block: int, step: float) -> list[int]:
    """Return after how many epochs to test: some whole numbers of blocks, and then all."""
    counts = {round(seconds / step) // block * block for seconds in _SECONDS}
    return [*sorted(count for count in counts if 0 < count < epochs), epochs]


def automatic_settings(learner: str, settings: ModelSettings) -> ModelSettings:
    """Return settings with automatic strength: with the prior for "default", and without it for "papers"."""
    penalty = settings.penalty.replace("none", "l1")
    prior = "auto" if learner == "default" else "none"
    return settings.model_copy(update={"method": "prew-npls", "strength": "auto", "penalty": penalty, "prior": prior})


def learning_curve(
    learner: str,
    train: Epochs,
    test: Epochs,
    settings: ModelSettings,
    block: int,
    counts: Sequence[int],
    step: float,
    first_prior: bool = False,
) -> tuple[list[Point], Fitted]:
    """Calibrate once, and test after each count of epochs. Return the points, and the last model."""
    points = []
    for count, fitted in zip(counts, _stages(learner, train, settings, block, counts, first_prior), strict=True):
        predicted = predictions(fitted, test)
        correlation = mean_correlation(predicted, test.targets)
        cosine = float(cosines(predicted, test.targets).mean())
        error = rmse(predicted, test.targets)
        sparsity = 1 - float(fitted.coef_.any(axis=(0, 1, 2)).mean())
        points.append(Point(learner, round(count * step, 3), correlation, cosine, error, sparsity))
    return points, fitted


def curve_table(points: Sequence[Point]) -> list[list[str]]:
    """Return a header and a row per duration: each learner's correlation, and the channels that it has dropped."""
    learners = list(dict.fromkeys(point.learner for point in points))
    rows: dict[float, list[str]] = {}
    for point in points:
        rows.setdefault(point.seconds, [f"{point.seconds:g}"]).append(f"{point.correlation:.3f} ({point.sparsity:.0%})")
    return [["Seconds", *(LEARNERS[learner] for learner in learners)], *rows.values()]


def predictions(fitted: Fitted, test: Epochs) -> Array:
    return np.concatenate([fitted.predict(x) for x, _ in test.blocks(_TESTED_AT_ONCE)])


def _stages(
    learner: str, train: Epochs, settings: ModelSettings, block: int, counts: Sequence[int], first_prior: bool
) -> Iterator[Fitted]:
    if learner == "ridge":
        yield from (Ridge().fit(train[:count]) for count in counts)
        return
    estimator = make_estimator(automatic_settings(learner, settings))
    if first_prior and isinstance(estimator, PREWNPLS):
        estimator.use_first_prior()
    for start, stop in pairwise([0, *counts]):
        for x, y in train[start:stop].blocks(block):
            estimator.partial_fit(x, y)
        yield estimator
