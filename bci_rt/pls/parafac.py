"""Penalised rank-one PARAFAC by alternating least squares (ALS).

A factor's projectors, one per mode, lie end to end in one vector.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from bci_rt.arrays import Array
from bci_rt.jit import kernel
from bci_rt.pls.penalties import L1, shrink


@dataclass(frozen=True)
class Penalty:
    """How each mode is shrunk, and how many of its slices all factors together may use."""

    strengths: tuple[float, ...]
    limits: tuple[int, ...]
    rule: int = L1


def split(projectors: Array, shape: tuple[int, ...]) -> list[Array]:
    """Cut projectors (..., sum of shape) into one array per mode."""
    parts, start = [], 0
    for length in shape:
        parts.append(projectors[..., start : start + length])
        start += length
    return parts


def outer(parts: list[Array]) -> Array:
    """Return the flattened outer product of each row's parts: (..., product of their lengths)."""
    return reduce(
        lambda right, left: (left[..., :, None] * right[..., None, :]).reshape(
            *left.shape[:-1], left.shape[-1] * right.shape[-1]
        ),
        reversed(parts),
    )


def rank_one(
    tensor: Array, start: Array | None, penalty: Penalty, exempt: Array, tol: float, max_iter: int
) -> Array:
    """Return the unit projectors whose outer product best fits a tensor of norm 1.

    ALS begins at `start`, or at the tensor's leading singular vectors. Entries in `exempt` are not shrunk.
    """
    projectors = _singular_vectors(tensor) if start is None else start.copy()
    fit = _alternate(
        tensor.ravel(),
        np.cumsum((0, *tensor.shape)),
        projectors,
        np.array(penalty.strengths, dtype=float),
        np.array(penalty.limits),
        penalty.rule,
        exempt,
        tol,
        max_iter,
    )
    if fit == 0 and start is not None:  # the old projectors point at slices that have since gone
        return rank_one(tensor, None, penalty, exempt, tol, max_iter)
    return projectors


def _singular_vectors(tensor: Array) -> Array:
    vectors = []
    for mode, length in enumerate(tensor.shape):
        unfolded = np.moveaxis(tensor, mode, 0).reshape(length, -1)
        vectors.append(leading_direction(unfolded.T))
    return np.concatenate(vectors)


def leading_direction(matrix: Array) -> Array:
    """Return the leading right singular vector, by way of the smaller Gram matrix."""
    if matrix.shape[1] <= matrix.shape[0]:
        return np.linalg.eigh(matrix.T @ matrix)[1][:, -1].copy()
    direction = np.linalg.eigh(matrix @ matrix.T)[1][:, -1] @ matrix
    return direction / np.sqrt(direction @ direction)


@kernel
def _alternate(
    tensor: Array,
    bounds: Array,
    projectors: Array,
    strengths: Array,
    limits: Array,
    rule: int,
    exempt: Array,
    tol: float,
    max_iter: int,
) -> float:
    """Sweep over the modes in place until no entry moves by `tol`. Return the fit: tensor . w."""
    modes = len(bounds) - 1
    fit = 0.0
    for _ in range(max_iter):
        before = projectors.copy()
        rest = tensor  # the tensor, contracted with the modes that this sweep has done
        for mode in range(modes):
            own = slice(bounds[mode], bounds[mode + 1])
            later = np.ones(1)
            for other in range(modes - 1, mode, -1):
                later = np.outer(projectors[bounds[other] : bounds[other + 1]], later).ravel()
            unfolded = rest.reshape(-1, len(later))
            projector = _penalise(unfolded @ later, strengths[mode], limits[mode], rule, exempt[own])
            norm = np.sqrt(np.sum(projector * projector))
            if norm == 0:
                return 0.0
            projectors[own] = projector / norm
            rest = projectors[own] @ unfolded
        fit = rest[0]
        if np.abs(projectors - before).max() < tol:
            break
    return fit


@kernel
def _penalise(projector: Array, strength: float, limit: int, rule: int, exempt: Array) -> Array:
    """Shrink a least-squares projector, and admit no more new slices than the limit leaves room for."""
    if strength == 0 and limit >= len(projector):
        return projector
    shrunk = projector.copy()
    room, new = limit, 0
    for index in range(len(projector)):
        if exempt[index]:
            room -= 1
        else:
            shrunk[index] = shrink(projector[index], strength, rule)
            new += shrunk[index] != 0
    for _ in range(new - room):
        shrunk[np.argmin(np.where(exempt | (shrunk == 0), np.inf, np.abs(shrunk)))] = 0.0
    if room > 0 and not shrunk.any():
        largest = np.argmax(np.abs(projector))
        shrunk[largest] = projector[largest]
    return shrunk
