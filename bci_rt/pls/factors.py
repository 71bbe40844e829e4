"""The factor loop of REW-NPLS (Eliseyev et al. 2017), on standardised moments."""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from bci_rt.arrays import Array, Stored
from bci_rt.pls.parafac import Penalty, leading_direction, outer, rank_one, split


@dataclass(frozen=True)
class Factors(Stored):
    """F nested models. Model f predicts the sum over j < f of (x . r_j) q_j.

    Each r is a combination of the rank-one w so far. Only its coordinates are kept, so a hundred models
    take less room than the coefficients of two.
    """

    KEYS = ("projectors", "rotations", "y_loadings")

    projectors: Array  # (F, sum of shape): w
    rotations: Array  # (F, F), lower triangular: r = rotations @ w
    y_loadings: Array  # (F, outputs): q

    def __len__(self) -> int:
        return len(self.projectors)

    def first(self, count: int) -> "Factors":
        return Factors(self.projectors[:count], self.rotations[:count, :count], self.y_loadings[:count])

    def coefficients(self, count: int, shape: tuple[int, ...]) -> Array:
        """Return B (outputs, features) of the model with `count` factors."""
        weights = outer(split(self.projectors[:count], shape))
        return self.y_loadings[:count].T @ self.rotations[:count, :count] @ weights

    def predictions(self, x: Array, shape: tuple[int, ...]) -> Array:
        """Return what the models with 0 to F factors predict: (F + 1, n, outputs)."""
        scores = self.rotations @ (outer(split(self.projectors.astype(x.dtype), shape)) @ x.T)
        terms = scores[:, :, None] * self.y_loadings[:, None, :]
        return np.concatenate([np.zeros((1, *terms.shape[1:])), terms.cumsum(axis=0)])


class Products(Protocol):
    """All that the factor loop needs of XX. `Moments` describes it."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def product(self, projectors: list[Array], gain: Array) -> Array: ...


@dataclass(frozen=True)
class Problem:
    """What all candidate penalties of one update have in common."""

    moments: Products
    gain: Array  # what standardises each feature
    xy: Array  # standardised: (outputs, features)
    max_factors: int
    tol: float
    max_iter: int
    least_gain: float = 0.0  # stop when five factors together add less than this share to what all explain
    guess: Callable[[Array], Array | None] = lambda _: None  # ALS's start for a tensor, if the last update gives none


def factor_loop(problem: Problem, penalty: Penalty, starts: Array) -> Generator[Array, Array, Factors]:
    """Extract factors. Yields each factor's projectors, and is sent XX w for them."""
    xy, most = problem.xy.copy(), problem.max_factors
    shape, dtype = problem.moments.shape, problem.moments.dtype
    projectors, rotations = np.zeros((most, sum(shape))), np.eye(most)
    x_loadings = np.empty((most, xy.shape[1]), dtype)  # p
    y_loadings = np.zeros((most, len(xy)))  # q
    energies = np.zeros(most)  # tt
    gains = np.zeros(most)  # how much of Y each factor explains
    exempt = np.zeros(sum(shape), bool)
    noise = 100 * np.finfo(dtype).eps
    exhausted = noise**2 * np.vdot(xy, xy)
    f = 0
    while f < most and np.vdot(xy, xy) > exhausted and gains[:f][-5:].sum() >= problem.least_gain * gains.sum():
        # 1. The direction in X that covaries most with Y: V.
        direction = leading_direction(xy).reshape(shape)
        # 2. Its penalised rank-one approximation: w. Slices that a factor has used are not shrunk again.
        start = starts[f] if f < len(starts) else problem.guess(direction)
        projectors[f] = rank_one(direction, start, penalty, exempt, problem.tol, problem.max_iter)
        exempt |= projectors[f] != 0
        weights = outer(split(projectors[f], shape))
        # 3. r = w - sum of (p_j . w) r_j, whose scores are uncorrelated with the earlier ones.
        overlaps = x_loadings[:f] @ weights.astype(dtype)
        rotations[f, :f] = -overlaps @ rotations[:f, :f]
        # 4. Loadings and deflation. XX r_j = tt_j p_j gives XX r from XX w, and w can stand for r in
        #    tt and q, because XX r and the deflated XY are orthogonal to every earlier r.
        xx_w = yield projectors[f]
        xx_r = xx_w - (overlaps * energies[:f]).astype(dtype) @ x_loadings[:f]
        energies[f] = weights @ xx_r
        if energies[f] <= noise * abs(weights @ xx_w):
            break
        x_loadings[f] = xx_r / energies[f]
        y_loadings[f] = xy @ weights / energies[f]
        xy -= y_loadings[f][:, None] * xx_r
        gains[f] = energies[f] * y_loadings[f] @ y_loadings[f]
        f += 1
    return Factors(projectors[:f], rotations[:f, :f].copy(), y_loadings[:f])


def extract(problem: Problem, penalties: list[Penalty], starts: list[Array]) -> list[Factors]:
    """Run one factor loop per penalty, in step, so that they share each pass over XX."""
    loops = [factor_loop(problem, *candidate) for candidate in zip(penalties, starts, strict=True)]
    finished: dict[int, Factors] = {}
    answers: dict[int, Array] = {}  # XX w, by loop
    while True:
        questions = {}  # the projectors of w, by loop
        for index, loop in enumerate(loops):
            if index not in finished:
                try:
                    questions[index] = loop.send(answers[index]) if answers else next(loop)
                except StopIteration as end:
                    finished[index] = end.value
        if not questions:
            return [finished[index] for index in range(len(loops))]
        projectors = split(np.array(list(questions.values())), problem.moments.shape)
        products = problem.moments.product(projectors, problem.gain)
        answers = dict(zip(questions, products, strict=True))
