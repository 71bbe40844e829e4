"""Penalised rank-one PARAFAC by alternating least squares (ALS).

A factor's projectors, one per mode, lie end to end in one vector.
"""

import math
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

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
    return np.split(projectors, list(accumulate(shape[:-1])), axis=-1)


def outer(parts: list[Array]) -> Array:
    """Return the flattened outer product of each row's parts: (..., product of their lengths)."""
    product = parts[-1]
    for part in reversed(parts[:-1]):
        length = part.shape[-1] * product.shape[-1]
        product = (part[..., :, None] * product[..., None, :]).reshape(*part.shape[:-1], length)
    return product


def rank_one(tensor: Array, start: Array | None, penalty: Penalty, exempt: Array, tol: float, max_iter: int) -> Array:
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


def largest_fibres(tensor: Array) -> Array:
    """Return a start for ALS that costs next to nothing: the unit fibres through the largest entry."""
    place: tuple[Any, ...] = np.unravel_index(np.abs(tensor).argmax(), tensor.shape)
    fibres = [tensor[(*place[:mode], slice(None), *place[mode + 1 :])] for mode in range(tensor.ndim)]
    return np.concatenate([fibre / math.sqrt(fibre @ fibre) for fibre in fibres])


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
    modes, fit = len(bounds) - 1, 0.0
    later, rest, raw, shrunk = np.empty(len(tensor)), np.empty(len(tensor)), projectors.copy(), projectors.copy()
    for _ in range(max_iter):
        moved, source, size = 0.0, tensor, len(tensor)  # `source`: contracted with the modes that are done
        for mode in range(modes):
            first, stop = bounds[mode], bounds[mode + 1]
            size //= stop - first
            _outer_after(projectors, bounds, mode, later)
            for index in range(first, stop):
                row, total = source[(index - first) * size :], 0.0
                for j in range(size):
                    total += row[j] * later[j]
                raw[index] = total
            own = shrunk[first:stop]
            norm = _penalise(raw[first:stop], strengths[mode], limits[mode], rule, exempt[first:stop], own)
            if norm == 0:
                return 0.0
            for j in range(size):
                later[j] = 0.0
            for index in range(first, stop):
                row, entry = source[(index - first) * size :], shrunk[index] / norm
                moved = max(moved, abs(entry - projectors[index]))
                projectors[index] = entry
                for j in range(size):
                    later[j] += entry * row[j]
            source, rest, later = later, later, rest
        fit = source[0]
        if moved < tol:
            break
    return fit


@kernel
def _outer_after(projectors: Array, bounds: Array, mode: int, product: Array) -> None:
    """Write the outer product of the projectors after `mode` at the start of `product`."""
    product[0], size = 1.0, 1
    for other in range(len(bounds) - 2, mode, -1):
        for index in range(bounds[other + 1] - 1, bounds[other] - 1, -1):  # the first part is overwritten last
            part, entry = product[(index - bounds[other]) * size :], projectors[index]
            for j in range(size):
                part[j] = entry * product[j]
        size *= bounds[other + 1] - bounds[other]


@kernel
def _penalise(raw: Array, strength: float, limit: int, rule: int, exempt: Array, shrunk: Array) -> float:
    """Shrink a least-squares projector into `shrunk`, and return its norm.

    No more new slices are admitted than the limit leaves room for. If all would go, the largest stays.
    """
    room, new, largest = limit, 0, 0
    for index in range(len(raw)):
        shrunk[index] = raw[index] if exempt[index] or strength == 0 else shrink(raw[index], strength, rule)
        room -= exempt[index]
        new += shrunk[index] != 0 and not exempt[index]
        largest = index if abs(raw[index]) > abs(raw[largest]) else largest
    for _ in range(new - room):
        smallest, least = 0, math.inf
        for index in range(len(raw)):
            if 0 < abs(shrunk[index]) < least and not exempt[index]:
                smallest, least = index, abs(shrunk[index])
        shrunk[smallest] = 0.0
    squares = 0.0
    for entry in shrunk:
        squares += entry * entry
    if squares == 0 and room > 0:
        shrunk[largest] = raw[largest]
        return abs(raw[largest])
    return math.sqrt(squares)
