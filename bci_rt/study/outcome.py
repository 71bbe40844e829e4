"""One calibrated model's predictions on the test data, and the scores of all of them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import wilcoxon

from bci_rt.arrays import Array
from bci_rt.decoding.scores import cosines, pearson, spread
from bci_rt.pls.base import TensorPLS
from bci_rt.settings import MODES
from bci_rt.study.epochs import Epochs

_TOLERANCE = 0.01  # in mean cosine, that a recommended model may give up for being sparser
_USABLE = ("Default", "REW-NPLS", "PREW-NPLS", "APREW-NPLS")  # the methods that the daemon can be set to
FACTS = {"name": "", "method": "", "penalty": "none", "mode": None, "strength": 0.0, "factors": 0, "sparsity": 0.0}
POINT_KEYS = ("learner", "seconds", "correlation", "cosine_mean", "rmse", "sparsity")  # in files: never rename one


class Point(NamedTuple):
    """One point of a learning curve."""

    learner: str
    seconds: float  # of calibration
    correlation: float
    cosine_mean: float
    rmse: float
    sparsity: float  # the share of the channels dropped

    def stored(self) -> dict[str, Any]:
        return dict(zip(POINT_KEYS, self, strict=True))


@dataclass(frozen=True)
class Outcome:
    facts: dict[str, Any]  # name, method, penalty, mode, strength, factors, sparsity
    predicted: Array  # (epochs, outputs)
    curves: Array  # (2, factor counts from 1): mean correlation, and RMSE
    learning: tuple[Point, ...] = ()

    @classmethod
    def of(cls, estimator: TensorPLS, test: Epochs, factors: int, **facts: Any) -> "Outcome":
        every = np.concatenate([estimator.predict_all(x) for x, _ in test.blocks(500)], axis=1)
        curves = [
            [mean_correlation(each, test.targets) for each in every[1:]],
            np.sqrt(np.mean((every[1:] - test.targets) ** 2, axis=(1, 2))),
        ]
        sparsity = estimator.mode_sparsity_[MODES.index(facts.get("mode") or "channel")]
        return cls(FACTS | facts | {"factors": factors, "sparsity": sparsity}, every[factors].copy(), np.array(curves))


def mean_correlation(predicted: Array, true: Array) -> float:
    return float(np.mean([r for r in pearson(predicted, true) if r is not None] or [0]))


def rmse(predicted: Array, true: Array) -> float:
    return float(np.sqrt(np.mean((predicted - true) ** 2)))


def compare(outcomes: list[Outcome], targets: Array, stretches: int) -> list[dict[str, Any]]:
    """Score each outcome, and test it against the first.

    Neighbouring ticks are far from independent, so the pairs of the Wilcoxon test are the mean cosines of
    consecutive stretches.
    """
    rows: list[dict[str, Any]] = []
    for outcome in outcomes:
        each = cosines(outcome.predicted, targets)
        means = np.array([part.mean() for part in np.array_split(each, stretches) if len(part)])
        row = outcome.facts | {f"cosine_{name}": value for name, value in spread(each).items()}
        row["correlation"] = mean_correlation(outcome.predicted, targets)
        row["rmse"] = rmse(outcome.predicted, targets)
        if not rows:
            reference = means
            row["p"] = row["p_bonferroni"] = None
        else:
            row["p"] = p = float(wilcoxon(means, reference).pvalue) if (means != reference).any() else 1.0
            row["p_bonferroni"] = min(1.0, p * (len(outcomes) - 1))
        rows.append(row)
    return rows


def deciding_score(outputs: int) -> str:
    """With one output the cosine is only a sign, so the correlation decides."""
    return "cosine_mean" if outputs > 1 else "correlation"


def recommend(rows: list[dict[str, Any]], outputs: int) -> dict[str, Any]:
    """Return the sparsest of the models that the daemon can learn and that are about as good as the best."""
    score = deciding_score(outputs)
    usable = [row for row in rows if row["method"] in _USABLE]
    best = max(row[score] for row in usable)
    good = [row for row in usable if row[score] >= best - _TOLERANCE]
    return max(good, key=lambda row: (row["sparsity"], row[score]))
