"""The pass over memory that an update spends most of its time in."""

import numpy as np

from bci_rt.arrays import Array
from bci_rt.jit import kernel


@kernel
def both_products(matrix: Array, first: int, vectors: Array, forward: Array, backward: Array) -> None:
    """For each v in `vectors`, add A v to `forward` and A' v to `backward`, reading A only once.

    A is square and zero except for `matrix`, whose corner is at row `first` and column 0. Four rows go
    together, so that the vectors are read a quarter as often, and those rows stay in the cache while every
    vector visits them.
    """
    rows, columns = matrix.shape
    zero = np.zeros(1, matrix.dtype)[0]
    for row in range(0, rows - 3, 4):
        at = first + row
        for k in range(len(vectors)):
            by_a, by_b, by_c, by_d = vectors[k, at], vectors[k, at + 1], vectors[k, at + 2], vectors[k, at + 3]
            dot_a = dot_b = dot_c = dot_d = zero
            for j in range(columns):
                a, b, c, d = matrix[row, j], matrix[row + 1, j], matrix[row + 2, j], matrix[row + 3, j]
                dot_a += a * vectors[k, j]
                dot_b += b * vectors[k, j]
                dot_c += c * vectors[k, j]
                dot_d += d * vectors[k, j]
                backward[k, j] += by_a * a + by_b * b + by_c * c + by_d * d
            forward[k, at] += dot_a
            forward[k, at + 1] += dot_b
            forward[k, at + 2] += dot_c
            forward[k, at + 3] += dot_d
    for row in range(rows - rows % 4, rows):
        for k in range(len(vectors)):
            for j in range(columns):
                forward[k, first + row] += matrix[row, j] * vectors[k, j]
                backward[k, j] += matrix[row, j] * vectors[k, first + row]
