"""What the grid is compared with: the default learner, automatic strength, the papers' baselines and ridge."""

from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from bci_rt.pls.batch import NPLS, IterativeNPLS, UnfoldedPLS
from bci_rt.pls.recursive import REWPLS, RNPLS
from bci_rt.settings import ModelSettings
from bci_rt.study.curves import automatic_settings, curve_counts, learning_curve, predictions
from bci_rt.study.epochs import Epochs
from bci_rt.study.outcome import Outcome
from bci_rt.study.ridge import Ridge

DEFAULT, AUTOMATIC, RIDGE = "Default", "APREW-NPLS", "Ridge"
WITH_CURVE = {DEFAULT: "default", AUTOMATIC: "papers", RIDGE: "ridge"}  # the learner behind each method
_RECURSIVE = {"RNPLS": RNPLS, "REW-PLS": REWPLS}
_BATCH = {"NPLS": NPLS, "Iterative NPLS": IterativeNPLS, "Unfolded PLS": UnfoldedPLS}
BASELINES = [*_RECURSIVE, *_BATCH]
_HELD_OUT = 0.2  # of the calibration, on which a batch method's factor count is chosen


def run_rival(method: str, train: Epochs, test: Epochs, settings: ModelSettings, block: int, step: float) -> Outcome:
    with threadpool_limits(1):
        if method in WITH_CURVE:
            return _with_curve(method, train, test, settings, block, step)
        if method in _BATCH:
            cut = round(len(train) * (1 - _HELD_OUT))
            trial, (x, y) = _fitted(method, train[:cut], settings, block), train[cut:].arrays()
            count = 1 + int(np.append(((trial.predict_all(x)[1:] - y) ** 2).sum(axis=(1, 2)), np.inf).argmin())
            batch = _fitted(method, train, settings, block)
            return Outcome.of(batch, test, min(count, batch.n_factors_), name=method, method=method)
        forgetting = settings.forgetting ** (0.5 if method == "RNPLS" else 1)  # the same weight for the past
        estimator = _RECURSIVE[method](settings.max_factors, forgetting)
        for x, y in train.blocks(block):
            estimator.partial_fit(x, y)
        return Outcome.of(estimator, test, estimator.n_factors_, name=method, method=method)


def _with_curve(method: str, train: Epochs, test: Epochs, settings: ModelSettings, block: int, step: float) -> Outcome:
    """The model at the end of the learning curve is the one that is compared."""
    learner, counts = WITH_CURVE[method], curve_counts(len(train), block, step)
    points, fitted = learning_curve(learner, train, test, settings, block, counts, step)
    facts = {"name": method, "method": method, "strength": fitted.strength_}
    if isinstance(fitted, Ridge):
        outcome = Outcome.without_factors(predictions(fitted, test), sparsity=points[-1].sparsity, **facts)
    else:
        penalty = automatic_settings(learner, settings).penalty
        if method == AUTOMATIC:
            facts["name"] = f"{penalty.upper()} automatic"
        outcome = Outcome.of(fitted, test, fitted.n_factors_, penalty=penalty, mode=settings.penalised, **facts)
    return replace(outcome, learning=tuple(points))


def _fitted(method: str, epochs: Epochs, settings: ModelSettings, block: int) -> NPLS:
    estimator = _BATCH[method](settings.max_factors)
    if isinstance(estimator, IterativeNPLS):
        return estimator.fit_blocks(lambda: epochs.blocks(block))
    return estimator.fit(*epochs.arrays())
