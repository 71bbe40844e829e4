"""A Gaussian prior over the coefficients, with one covariance per mode, and the problem whitened by it.

With S the square root of the prior's covariance, ridge regression on X S is the most probable model. So the
factor loop runs unchanged on S XX S + ridge I and S XY. S acts on each mode alone, so a rank-one factor stays
rank one when it is mapped back, and where S is diagonal, a slice that is zero stays zero.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from bci_rt.arrays import Array
from bci_rt.pls.factors import Factors, Problem
from bci_rt.pls.parafac import outer, split
from bci_rt.pls.stages import LATER, Stage

_ROUGH_IN_TIME = 0.04  # the share of the variance that may have any shape over time
LEARNED, _LEARNED_WHEN_FLAT = 0.45, 0.8  # the share of a full covariance that comes from the coefficients
_AGREEMENTS, _LEARNED_BY_AGREEMENT = (0.25, 0.7), (0, 0.92)  # that share for the bands, from one to the other
_SHAPE_POWER = 0.75  # at 0.5 it is the trace norm
_MANY_SLICES, _POWER_OF_MANY = (128, 1024), 0.75  # the more slices, the smaller share of them is relevant


@dataclass(frozen=True)
class Prior:
    """Each covariance has trace 1. A vector stands for a diagonal one: the *relevance* of each slice."""

    DECAYS: ClassVar[tuple[float, float]] = (0.1, 0.5)  # of the window: a weight fades quickly or slowly with age
    SMOOTH_IN_BANDS: ClassVar[float] = 0.1  # the share of the variance that neighbouring bands have in common

    starts: list[Array]
    covariances: list[Array]
    sliding: bool = False  # whether the first mode is time

    @classmethod
    def first(cls, shape: tuple[int, ...], sliding: bool, sparse: set[int]) -> Self:
        """Return the prior before any data. The last mode's slices, and those of `sparse` modes, are independent."""
        starts = []
        for mode, length in enumerate(shape):
            is_time = sliding and mode == 0
            start = _over_time(length, np.array(cls.DECAYS)) if is_time else _over_bands(length, cls.SMOOTH_IN_BANDS)
            starts.append(np.diag(start) if mode in sparse or mode == len(shape) - 1 else start)
        return cls(starts, starts, sliding)

    @cached_property
    def roots(self) -> list[Array]:
        return [np.sqrt(each) if each.ndim == 1 else _power(each, 0.5) for each in self.covariances]

    def whiten(self, problem: Problem, ridge: float) -> Problem:
        whitened = _Whitened(problem, self, ridge)
        return replace(problem, moments=whitened, xy=self.times_root(problem.xy))

    def times_root(self, rows: Array) -> Array:
        """Return S v for each flattened tensor v in `rows`."""
        product, after = rows, rows.shape[1]
        for root in self.roots:
            after //= len(root)
            product = product.reshape(-1, len(root), after)
            product = root[:, None] * product if root.ndim == 1 else root @ product
        return product.reshape(rows.shape)

    def mapped_back(self, projectors: list[Array]) -> list[Array]:
        """Return the projectors of S w, given those of w: one array (k, length) per mode."""
        pairs = zip(projectors, self.roots, strict=True)
        return [part * root if root.ndim == 1 else part @ root for part, root in pairs]

    def grams(self, factors: Factors) -> list[Array]:
        """Return the coefficients' sums of products along each mode, with the other modes left whitened."""
        parts = split(factors.projectors, tuple(map(len, self.roots)))
        loadings = factors.rotations.T @ factors.y_loadings
        overlaps = np.array([part @ part.T for part in parts])
        grams = []
        for mode, own in enumerate(self.mapped_back(parts)):
            weighted = (loadings @ loadings.T * np.delete(overlaps, mode, axis=0).prod(axis=0)) @ own
            grams.append((own * weighted).sum(axis=0).clip(0) if self.roots[mode].ndim == 1 else own.T @ weighted)
        return grams

    def learned_from(self, factors: Factors, stage: Stage = LATER, trust: float | None = None) -> Self:
        """Move the prior towards where these whitened factors put their weight."""
        if not len(factors):
            return self
        covariances = []
        for mode, (start, gram) in enumerate(zip(self.starts, self.grams(factors), strict=True)):
            if start.ndim == 1:
                share, learned = 1 - stage.least_relevance, _unit(gram ** self._relevance_power(len(gram), stage))
            else:
                share, learned = trust or self._trust(factors, mode), _unit(_power(gram, _SHAPE_POWER))
            covariances.append((1 - share) * start + share * learned)
        return replace(self, covariances=covariances)

    def towards(self, factors: Factors, share: float) -> Self:
        """Mix in the prior that a flat one would learn from these factors, which were found with no prior."""
        flat = [_unit(np.ones(len(each)) if each.ndim == 1 else np.eye(len(each))) for each in self.starts]
        taught = Prior(flat, flat).learned_from(factors, trust=_LEARNED_WHEN_FLAT).covariances
        mixed = [(1 - share) * own + share * other for own, other in zip(self.covariances, taught, strict=True)]
        return replace(self, covariances=mixed)

    def _relevance_power(self, slices: int, stage: Stage) -> float:
        return float(np.interp(slices, _MANY_SLICES, (stage.relevance_power, _POWER_OF_MANY)))

    def _trust(self, factors: Factors, mode: int) -> float:
        """A spectrum is believed as far as different channels agree on it. Chance gives each channel its own."""
        if self.sliding and mode == 0:
            return LEARNED
        shape = tuple(map(len, self.roots))
        coefficients = self.times_root(factors.coefficients(len(factors), shape)).reshape(-1, *shape)
        by_slice = np.moveaxis(coefficients, (-1, mode + 1), (0, 1)).reshape(shape[-1], shape[mode], -1)
        return float(np.interp(_agreement(by_slice @ by_slice.transpose(0, 2, 1)), _AGREEMENTS, _LEARNED_BY_AGREEMENT))


class _Whitened:
    """Stands in for the moments in the factor loop: S XX S + ridge I."""

    def __init__(self, problem: Problem, prior: Prior, ridge: float) -> None:
        self._moments, self._prior, self._ridge = problem.moments, prior, ridge
        self.shape, self.dtype = problem.moments.shape, problem.moments.dtype

    def product(self, projectors: list[Array], gain: Array) -> Array:
        plain = self._moments.product(self._prior.mapped_back(projectors), gain)
        return self._prior.times_root(plain) + self._ridge * outer(projectors)


def _agreement(grams: Array) -> float:
    """Return the mean squared cosine between different slices' vectors: 0 if it is as by chance, and at most 1."""
    sizes, chance = np.einsum("sii->s", grams), 1 / grams.shape[1]
    pairs = sizes.sum() ** 2 - sizes @ sizes
    if pairs <= 0 or chance == 1:
        return 0.0
    return float(((grams.sum(axis=0) ** 2).sum() - (grams**2).sum()) / pairs - chance) / (1 - chance)


def _over_time(length: int, decays: Array) -> Array:
    """Weights fade smoothly into the past. A small share of any other shape lets the data overrule that."""
    age = np.arange(length)[::-1, None] / length
    fading = np.exp(-age / decays)
    fading /= np.linalg.norm(fading, axis=0)
    anything = np.exp(-abs(age - age.T) / decays.mean())
    return (1 - _ROUGH_IN_TIME) * _unit(fading @ fading.T) + _ROUGH_IN_TIME * _unit(anything)


def _over_bands(length: int, share: float) -> Array:
    """Neighbouring bands have similar weights, more so at the top. This is mild, as the mode may have no order."""
    place = np.log(np.arange(length)[:, None] + 1.5)
    smooth = np.exp(-0.5 * ((place - place.T) / 0.4) ** 2)
    return _unit((1 - share) * np.eye(length) + share * smooth)


def _unit(covariance: Array) -> Array:
    return covariance / (covariance.sum() if covariance.ndim == 1 else covariance.trace())


def _power(covariance: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(covariance)
    return vectors * values.clip(0) ** exponent @ vectors.T
