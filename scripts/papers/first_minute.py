"""The default learner after one minute, against a batch yardstick, on every real recording that has a target."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from bci_rt.arrays import Array
from bci_rt.decoding.scores import pearson
from bci_rt.learning.regression import make_estimator
from bci_rt.settings import ModelSettings
from scripts.papers import real_tasks
from scripts.papers.real_tasks import Task

SETS = {name: partial(real_tasks.stored, name=name) for name in ("finger1", "finger2", "grip")}
SETS |= {name: getattr(real_tasks, name) for name in ("days", "myo", "physionet", "cursor")}
LEAST_DEVIATION = 0.1  # of the largest. A target that moves less in that minute is not scored


def yardstick(x: Array, y: Array, ordered: bool) -> Array:
    """Return the weights (features, outputs) of a smooth ridge regression, whose channels are reweighted four times."""
    _, bins, bands, channels = x.shape
    fading = np.exp(-np.outer(np.arange(bins, 0, -1) - 1, [1 / 1.5, 1 / 6]))
    spectra = _smooth_spectra(bands) if ordered else np.eye(bands)
    basis = np.kron(fading / np.linalg.norm(fading, axis=0), spectra)
    scale = np.tile(x[:, -1].std(axis=0) + 1e-12, (bins, 1))
    inputs = basis.T @ ((x - x.mean(axis=0)).reshape(len(x), -1, channels) / scale)
    y = y - y.mean(axis=0)
    ridge, sizes = _cross_validated_ridge(inputs.reshape(len(x), -1), y), np.ones(channels)
    for _ in range(5):
        relevance = sizes / sizes.mean()
        plain, weighted = (each.reshape(len(x), -1) for each in (inputs, inputs * relevance))
        dual = np.linalg.solve(weighted @ plain.T + ridge * np.eye(len(x)), y)
        weights = (dual.T @ weighted).reshape(y.shape[1], -1, channels)
        sizes = np.sqrt((weights**2).sum(axis=(0, 1)))
    return (basis @ weights / scale).reshape(y.shape[1], -1).T


def _smooth_spectra(bands: int) -> Array:
    """Return the leading components of bumps that widen towards the top band."""
    centres = np.arange(bands)
    bumps = np.exp(-((np.subtract.outer(centres, centres) / (0.4 + centres / 4)) ** 2) / 2)
    shapes, sizes, _ = np.linalg.svd(bumps / bumps.sum(axis=0))
    return (shapes * sizes)[:, sizes / sizes.max() > 0.15]


def _cross_validated_ridge(inputs: Array, y: Array) -> float:
    """Leave out about ten seconds at a time."""
    kernel, folds = inputs @ inputs.T, np.array_split(np.arange(len(y)), max(5, len(y) // 100))
    ridges, errors = kernel.trace() / len(y) * np.geomspace(0.01, 300, 10), []
    for ridge in ridges:
        inverse = np.linalg.inv(kernel + ridge * np.eye(len(y)))
        residuals = [np.linalg.solve(inverse[np.ix_(fold, fold)], inverse[fold] @ y) for fold in folds]
        errors.append((np.vstack(residuals) ** 2).sum())
    return ridges[np.argmin(errors)]


def correlations(task: Task) -> Iterator[tuple[float, float]]:
    """Yield r of the default learner and of the yardstick, for each target."""
    (x, y), (tested, truth) = task.train.arrays(), task.test.arrays()
    if not y.std(axis=0).any():
        return
    estimator = make_estimator(ModelSettings())
    for block in task.train.blocks(100):
        estimator.partial_fit(*block)
    ours = pearson(estimator.predict(tested), truth)
    theirs = pearson(tested.reshape(len(tested), -1) @ yardstick(x, y, task.ordered), truth)
    for own, other, deviation in zip(ours, theirs, y.std(axis=0), strict=True):
        if own is not None and other is not None and deviation >= LEAST_DEVIATION * y.std(axis=0).max():
            yield own, other


def compare(data: Path) -> Iterator[str]:
    yield f"{'Real signal':12}{'Scores':>8}{'Default':>9}{'Yardstick':>11}{'Mean lead':>11}{'10th percentile':>17}"
    everything = []
    for name, tasks in SETS.items():
        scores = [pair for task in tasks(data) for pair in correlations(task)]
        everything += scores
        yield _line(name, np.array(scores))
    yield _line("all", np.array(everything))


def _line(name: str, scores: Array) -> str:
    (ours, theirs), leads = scores.mean(axis=0), scores[:, 0] - scores[:, 1]
    return f"{name:12}{len(scores):8}{ours:9.3f}{theirs:11.3f}{leads.mean():+11.3f}{np.quantile(leads, 0.1):+17.3f}"
