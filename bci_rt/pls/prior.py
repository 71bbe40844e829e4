"""A Gaussian prior over the coefficients, with one covariance per mode, and the problem whitened by it.

With S the square root of the prior's covariance, ridge regression on X S is the most probable model. So the
factor loop runs unchanged on S XX S + ridge I and S XY. S acts on each mode alone, so a rank-one factor stays
rank one when it is mapped back, and where S is diagonal, a slice that is zero stays zero.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from bci_rt.arrays import Array
from bci_rt.pls.factors import Factors, Problem
from bci_rt.pls.parafac import outer, split

_DECAYS = np.array([0.15, 0.6])  # of the window: a weight fades quickly or slowly with its bin's age
_ROUGH_IN_TIME, _SMOOTH_IN_BANDS = 0.04, 0.25  # shares of the variance that the prior starts with
_LEARNED, _LEARNED_WHEN_FLAT = 0.45, 0.8  # the share of a full covariance that comes from the coefficients
_SHAPE_POWER, _RELEVANCE_POWER = 0.75, 0.6  # at 0.5 these are the trace norm and the group lasso
_LEAST_RELEVANCE = 0.03  # of the mean, so that a slice which comes to matter is found


@dataclass(frozen=True)
class Prior:
    """Each covariance has trace 1. A vector stands for a diagonal one: the *relevance* of each slice."""

    starts: list[Array]
    covariances: list[Array]

    @classmethod
    def first(cls, shape: tuple[int, ...], sliding: bool, sparse: set[int]) -> Self:
        """Return the prior before any data. The last mode's slices, and those of `sparse` modes, are independent."""
        starts = []
        for mode, length in enumerate(shape):
            start = _over_time(length) if sliding and mode == 0 else _over_bands(length)
            starts.append(np.diag(start) if mode in sparse or mode == len(shape) - 1 else start)
        return cls(starts, starts)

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

    def learned_from(self, factors: Factors, trust: float = _LEARNED) -> Self:
        """Move the prior towards where these whitened factors put their weight."""
        if not len(factors):
            return self
        covariances = []
        for start, gram in zip(self.starts, self.grams(factors), strict=True):
            if start.ndim == 1:
                share, learned = 1 - _LEAST_RELEVANCE, _unit(gram**_RELEVANCE_POWER)
            else:
                share, learned = trust, _unit(_power(gram, _SHAPE_POWER))
            covariances.append((1 - share) * start + share * learned)
        return replace(self, covariances=covariances)

    def towards(self, factors: Factors, share: float) -> Self:
        """Mix in the prior that a flat one would learn from these factors, which were found with no prior."""
        flat = [_unit(np.ones(len(each)) if each.ndim == 1 else np.eye(len(each))) for each in self.starts]
        taught = Prior(flat, flat).learned_from(factors, _LEARNED_WHEN_FLAT).covariances
        mixed = [(1 - share) * own + share * other for own, other in zip(self.covariances, taught, strict=True)]
        return replace(self, covariances=mixed)


class _Whitened:
    """Stands in for the moments in the factor loop: S XX S + ridge I."""

    def __init__(self, problem: Problem, prior: Prior, ridge: float) -> None:
        self._moments, self._prior, self._ridge = problem.moments, prior, ridge
        self.shape, self.dtype = problem.moments.shape, problem.moments.dtype

    def product(self, projectors: list[Array], gain: Array) -> Array:
        plain = self._moments.product(self._prior.mapped_back(projectors), gain)
        return self._prior.times_root(plain) + self._ridge * outer(projectors)


def _over_time(length: int) -> Array:
    """Weights fade smoothly into the past. A small share of any other shape lets the data overrule that."""
    age = np.arange(length)[::-1, None] / length
    fading = np.exp(-age / _DECAYS)
    fading /= np.linalg.norm(fading, axis=0)
    anything = np.exp(-abs(age - age.T) / _DECAYS.mean())
    return (1 - _ROUGH_IN_TIME) * _unit(fading @ fading.T) + _ROUGH_IN_TIME * _unit(anything)


def _over_bands(length: int) -> Array:
    """Neighbouring bands have similar weights, more so at the top. This is mild, as the mode may have no order."""
    place = np.log(np.arange(length)[:, None] + 1.5)
    smooth = np.exp(-0.5 * ((place - place.T) / 0.4) ** 2)
    return _unit((1 - _SMOOTH_IN_BANDS) * np.eye(length) + _SMOOTH_IN_BANDS * smooth)


def _unit(covariance: Array) -> Array:
    return covariance / (covariance.sum() if covariance.ndim == 1 else covariance.trace())


def _power(covariance: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(covariance)
    return vectors * values.clip(0) ** exponent @ vectors.T
