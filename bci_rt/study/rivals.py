"""What the grid is compared with: automatic strength, and the papers' baselines."""

import numpy as np
from threadpoolctl import threadpool_limits

from bci_rt.decoding.student import make_estimator
from bci_rt.pls.batch import NPLS, IterativeNPLS, UnfoldedPLS
from bci_rt.pls.recursive import REWPLS, RNPLS
from bci_rt.settings import ModelSettings
from bci_rt.study.epochs import Epochs
from bci_rt.study.outcome import Outcome

AUTOMATIC = "APREW-NPLS"
_RECURSIVE = {"RNPLS": RNPLS, "REW-PLS": REWPLS}
_BATCH = {"NPLS": NPLS, "Iterative NPLS": IterativeNPLS, "Unfolded PLS": UnfoldedPLS}
BASELINES = [*_RECURSIVE, *_BATCH]
_HELD_OUT = 0.2  # of the calibration, on which a batch method's factor count is chosen


def run_rival(method: str, train: Epochs, test: Epochs, settings: ModelSettings, block: int) -> Outcome:
    with threadpool_limits(1):
        if method in _BATCH:
            cut = round(len(train) * (1 - _HELD_OUT))
            trial, (x, y) = _fitted(method, train[:cut], settings, block), train[cut:].arrays()
            count = 1 + int(np.append(((trial.predict_all(x)[1:] - y) ** 2).sum(axis=(1, 2)), np.inf).argmin())
            batch = _fitted(method, train, settings, block)
            return Outcome.of(batch, test, min(count, batch.n_factors_), name=method, method=method)
        penalty = settings.penalty.replace("none", "l1")
        if method == AUTOMATIC:
            automatic = {"method": "prew-npls", "strength": "auto", "penalty": penalty}
            estimator = make_estimator(settings.model_copy(update=automatic))
        else:
            forgetting = settings.forgetting ** (0.5 if method == "RNPLS" else 1)  # the same weight for the past
            estimator = _RECURSIVE[method](settings.max_factors, forgetting)
        for x, y in train.blocks(block):
            estimator.partial_fit(x, y)
        facts = {"name": method, "method": method}
        if method == AUTOMATIC:
            facts |= {"name": f"{penalty.upper()} automatic", "penalty": penalty, "mode": settings.penalised}
        return Outcome.of(estimator, test, estimator.n_factors_, strength=estimator.strength_, **facts)


def _fitted(method: str, epochs: Epochs, settings: ModelSettings, block: int) -> NPLS:
    estimator = _BATCH[method](settings.max_factors)
    if isinstance(estimator, IterativeNPLS):
        return estimator.fit_blocks(lambda: epochs.blocks(block))
    return estimator.fit(*epochs.arrays())
