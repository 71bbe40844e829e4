"""An update under a prior that tunes itself.

One run of the factor loop gives F rank-one factors. Every other ridge and sparsity is then a least-squares
problem of size F on those factors, so the next block can validate a hundred variants for the price of one.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar

import numpy as np
from scipy.linalg import solve_triangular

from bci_rt.arrays import Array, Stored
from bci_rt.pls.challenger import Challenger
from bci_rt.pls.emphasis import Emphasis
from bci_rt.pls.factors import Factors, Problem, extract
from bci_rt.pls.moments import Moments
from bci_rt.pls.parafac import Penalty, largest_fibres, outer, split
from bci_rt.pls.penalties import threshold_of
from bci_rt.pls.prior import Prior
from bci_rt.pls.shrinkage import CUTS, RIDGES, Scores, Shrinkage
from bci_rt.pls.stages import EARLY, FEW_EPOCHS, LATER, Stage

_LEAST_GAIN = 5e-3  # see `Problem`
_ROUGH_TOL = 1e-2


class Tuner(Stored):
    """Keeps the prior, the variants of the last update, and their validation."""

    KEYS: ClassVar[tuple[str, ...]] = ("projectors", "masks", "loadings", "threshold", "scale", "revision")
    PRIOR: ClassVar[type[Prior]] = Prior
    FIRST_ROUNDS, FIRST_FACTORS = 4, 60  # with few epochs the last prior is not reliable, so it is learned anew
    FIRST_STAGE, EMPHASISES = EARLY, True
    HANDICAP = 8  # taken off the challenger's log likelihood, since it wins now and then by chance

    def __init__(self, shape: tuple[int, ...], sliding: bool, penalised: set[int], cutting: bool) -> None:
        """With `cutting`, validation chooses how many slices of the `penalised` modes to drop."""
        self._shape, self._overlap = shape, shape[0] if sliding else 1
        self._cut_modes = sorted(penalised) if cutting else []
        self.prior, self.challenger = self.PRIOR.first(shape, sliding, penalised), Challenger(shape)
        self._emphasis = Emphasis(shape) if sliding and self.EMPHASISES else None
        self.scores = Scores.empty((len(CUTS), len(RIDGES)))
        self.projectors = np.zeros((0, sum(shape)))  # (F, sum of shape), mapped back
        self.masks = np.ones((len(CUTS), sum(shape)), bool)  # the slices that each cut keeps
        self.loadings = np.zeros((len(CUTS), len(RIDGES), 0, 0))  # (..., F, outputs)
        self.threshold = np.zeros(())  # the largest entry dropped from a unit vector of the slices' weights
        self.scale = np.ones(())  # of the published coefficients
        self.revision = np.asarray(2)  # a state that has none is of `FirstTuner`

    def shrinkage(self, moments: Moments) -> Shrinkage:
        return Shrinkage(self.scores, self._stage(moments))

    def emphasised(self, x: Array, y: Array, past: float) -> tuple[Array, Array]:
        """Return a block as it is to be learned, after so many `past` epochs."""
        return self._emphasis.apply(x, y) if self._emphasis and past + len(x) < FEW_EPOCHS else (x, y)

    def validate(self, x: Array, y: Array, to_y: Array) -> None:
        """Score every variant on a standardised block. `to_y` takes the factors' outputs to the units of y."""
        if len(self.projectors):
            weights = (outer(split((self.projectors * mask).astype(x.dtype), self._shape)) for mask in self.masks)
            scores = np.array([x @ each.T for each in weights])
            self.scores = self.scores.after(scores[:, None] @ self.loadings * to_y, y, self._overlap)
            plain = self.challenger.factors.predictions(x, self._shape)[1:]
            self.challenger.validate(plain * to_y, y, self._overlap)

    def fit(self, problem: Problem, moments: Moments, penalty: Penalty) -> Factors:
        """Return the factors to publish, and learn the prior for the next update."""
        variance = float(np.mean(moments.x_squares * problem.gain**2) / moments.count)
        stage, shrinkage = self._stage(moments), self.shrinkage(moments)
        problem = self._rough(problem)
        free = Penalty((0.0,) * len(self._shape), self._shape, penalty.rule)

        def whitened_factors(penalty: Penalty, most: int = problem.max_factors) -> Factors:
            whitened = self.prior.whiten(replace(problem, max_factors=most), RIDGES[shrinkage.ridge] * variance)
            return extract(whitened, [penalty], [np.empty(0)])[0]

        if moments.count < FEW_EPOCHS:
            self.prior = replace(self.prior, covariances=self.prior.starts)
            for _ in range(self.FIRST_ROUNDS):
                most = min(self.FIRST_FACTORS, problem.max_factors)
                self.prior = self.prior.learned_from(whitened_factors(free, most), stage)
        self.challenger.fit(problem, free)
        self.prior = self.challenger.challenge(self.prior, max(0.0, shrinkage.evidence), self.HANDICAP)
        # The prior learns from free factors, or else a slice that a penalty had once dropped would never return.
        unpenalised = whitened_factors(free)
        factors, penalty = (whitened_factors(penalty), free) if self._runs_apart(penalty) else (unpenalised, penalty)
        published = self._vary(factors, problem, moments, RIDGES * variance, penalty)
        self.prior = self.prior.learned_from(unpenalised, stage)
        return published

    def get_state(self) -> dict[str, Array]:
        state = self.arrays("tuner.") | self.scores.arrays("tuner.scores.")
        state |= {f"tuner.covariance{mode}": covariance for mode, covariance in enumerate(self.prior.covariances)}
        state |= self._emphasis.arrays("tuner.emphasis.") if self._emphasis else {}
        state |= self.challenger.factors.arrays("tuner.challenger.")
        return state | self.challenger.scores.arrays("tuner.challenger.")

    def set_state(self, state: Mapping[str, Array]) -> None:
        self.restore(state, "tuner.")
        self.scores = Scores.from_arrays(state, "tuner.scores.")
        if self._emphasis and "tuner.emphasis.given" in state:  # or else the next epoch simply begins a run
            self._emphasis.restore(state, "tuner.emphasis.")
        covariances = [state[f"tuner.covariance{mode}"] for mode in range(len(self._shape))]
        self.prior = replace(self.prior, covariances=covariances)
        self.challenger.factors = Factors.from_arrays(state, "tuner.challenger.")
        self.challenger.scores = Scores.from_arrays(state, "tuner.challenger.")

    def _stage(self, moments: Moments) -> Stage:
        return self.FIRST_STAGE if moments.count < FEW_EPOCHS else LATER

    def _rough(self, problem: Problem) -> Problem:
        """ALS need not be exact: the next factors make up for what one misses."""
        return replace(problem, least_gain=_LEAST_GAIN, tol=max(problem.tol, _ROUGH_TOL), guess=largest_fibres)

    def _runs_apart(self, penalty: Penalty) -> bool:
        """A strength only cuts the free factors. A limit may cut so much that the rest needs a loop of its own."""
        return penalty.limits != self._shape

    def _grams(self, variants: list[list[Array]], moments: Moments, gain: Array) -> list[Array]:
        return moments.grams(variants, gain)

    def _vary(self, factors: Factors, problem: Problem, moments: Moments, ridges: Array, penalty: Penalty) -> Factors:
        """Refit whitened factors at every cut and ridge, and return the variant that validation prefers."""
        if not len(factors):  # X or Y is constant
            self.projectors = factors.projectors
            return factors
        self.projectors = np.hstack(self.prior.mapped_back(split(factors.projectors, self._shape)))
        self.masks, thresholds, dropped = self._cuts(factors)
        self.masks &= _survivors(factors, penalty, self._shape)
        variants = [split(self.projectors * mask, self._shape) for mask in self.masks]
        grams = self._grams(variants[::-1], moments, problem.gain)[::-1]  # from the fewest slices to all
        systems, sides = [], []
        for mask, parts, gram in zip(self.masks, variants, grams, strict=True):
            prior_term = math.prod(part @ part.T for part in split(factors.projectors * mask, self._shape))
            # A cut can leave a factor empty, or two alike.
            systems.append(_positive(gram) + ridges[:, None, None] * (prior_term + 1e-6 * np.eye(len(factors))))
            sides.append(outer(parts) @ problem.xy.T)
        self.loadings = np.linalg.solve(systems, np.array(sides)[:, None])

        shrinkage = self.shrinkage(moments)
        cut = shrinkage.cut(dropped)
        self.threshold, self.scale = np.asarray(thresholds[cut]), np.asarray(shrinkage.scale(cut))
        # The inverse Cholesky factor makes each factor's scores uncorrelated with the earlier ones, as r does.
        lower = np.linalg.cholesky(systems[cut][shrinkage.ridge])
        rotations = np.ascontiguousarray(solve_triangular(lower, np.eye(len(lower)), lower=True))
        y_loadings = self.scale * rotations @ sides[cut]
        return Factors(self.projectors * self.masks[cut], rotations, y_loadings)

    def _cuts(self, factors: Factors) -> tuple[Array, Array, Array]:
        """Return the slices that each cut keeps, its threshold, and the share that it drops."""
        masks, grams = np.ones_like(self.masks), self.prior.grams(factors)
        thresholds, dropped = np.zeros((2, len(CUTS)))
        for mode in self._cut_modes:
            shares = grams[mode] / grams[mode].sum()
            order, kept = np.argsort(shares), split(masks, self._shape)[mode]
            kept[:, order] = np.cumsum(shares[order]) > CUTS[:, None]
            thresholds = np.sqrt(np.where(kept, 0, shares).max(axis=1))
            dropped += (1 - kept.mean(axis=1)) / len(self._cut_modes)
        return masks, thresholds, dropped


def _survivors(factors: Factors, penalty: Penalty, shape: tuple[int, ...]) -> Array:
    """Return the slices that the penalty leaves in some factor. The largest of each mode always stays."""
    kept = []
    for part, strength in zip(split(np.abs(factors.projectors), shape), penalty.strengths, strict=True):
        sizes = part.max(axis=0)
        kept.append(sizes >= min(threshold_of(strength, penalty.rule), sizes[part[0].argmax()]))
    return np.concatenate(kept)


def _positive(gram: Array) -> Array:
    """Make a Gram matrix positive definite again, where rounding has given it negative eigenvalues."""
    values, vectors = np.linalg.eigh(gram)
    return vectors * np.maximum(values, 1e-12 * abs(values).max()) @ vectors.T
