"""What the grid is compared with: the default learner, automatic strength, the papers' baselines and ridge."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from bci_rt.pls.batch import NPLS, IterativeNPLS, UnfoldedPLS
from bci_rt.pls.recursive import REWPLS, RNPLS
from bci_rt.settings import ModelSettings
from bci_rt.study.curves import automatic_settings, curve_counts, learning_curve, predictions
from bci_rt.study.epochs import Epochs
from bci_rt.study.outcome import FACTS, Outcome
from bci_rt.study.ridge import Ridge

DEFAULT, AUTOMATIC, RIDGE = "Default", "APREW-NPLS", "Ridge"
WITH_CURVE = {DEFAULT: "default", AUTOMATIC: "papers", RIDGE: "ridge"}  # the learner behind each method
_RECURSIVE = {"RNPLS": RNPLS, "REW-PLS": REWPLS}
_BATCH = {"NPLS": NPLS, "Iterative NPLS": IterativeNPLS, "Unfolded PLS": UnfoldedPLS}
BASELINES = [*_RECURSIVE, *_BATCH]
_HELD_OUT = 0.2  # of the calibration, on which a batch method's factor count is chosen


class Data(NamedTuple):
    """What every method of a study is given."""

    train: Epochs
    test: Epochs
    settings: ModelSettings
    block: int  # epochs
    step: float  # seconds
    first_prior: bool = False  # for a study that began with it


def run_method(method: str, data: Data) -> Outcome:
    with threadpool_limits(1):
        if method in WITH_CURVE:
            return _with_curve(method, data)
        if method in _BATCH:
            cut = round(len(data.train) * (1 - _HELD_OUT))
            x, y = data.train[cut:].arrays()
            errors = ((_fitted(method, data.train[:cut], data).predict_all(x)[1:] - y) ** 2).sum(axis=(1, 2))
            best = 1 + int(errors.argmin()) if len(errors) else 1
            batch = _fitted(method, data.train, data)
            return Outcome.of(batch, data.test, min(best, batch.n_factors_), name=method, method=method)
        forgetting = data.settings.forgetting ** (0.5 if method == "RNPLS" else 1)  # the same weight for the past
        estimator = _RECURSIVE[method](data.settings.max_factors, forgetting)
        for x, y in data.train.blocks(data.block):
            estimator.partial_fit(x, y)
        return Outcome.of(estimator, data.test, estimator.n_factors_, name=method, method=method)


def _with_curve(method: str, data: Data) -> Outcome:
    """The model at the end of the learning curve is the one that is compared."""
    train, test, settings, block, step, first_prior = data
    learner = WITH_CURVE[method]
    counts = curve_counts(len(train), block, step)
    points, fitted = learning_curve(learner, train, test, settings, block, counts, step, first_prior)
    facts = {"name": method, "method": method, "strength": fitted.strength_}
    if isinstance(fitted, Ridge):
        facts["sparsity"] = points[-1].sparsity
        return Outcome(FACTS | facts, predictions(fitted, test), np.zeros((2, 0)), tuple(points))
    penalty = automatic_settings(learner, settings).penalty
    if method == AUTOMATIC:
        facts["name"] = f"{penalty.upper()} automatic"
    outcome = Outcome.of(fitted, test, fitted.n_factors_, penalty=penalty, mode=settings.penalised, **facts)
    return replace(outcome, learning=tuple(points))


def _fitted(method: str, epochs: Epochs, data: Data) -> NPLS:
    estimator = _BATCH[method](data.settings.max_factors)
    if isinstance(estimator, IterativeNPLS):
        return estimator.fit_blocks(lambda: epochs.blocks(data.block))
    return estimator.fit(*epochs.arrays())
