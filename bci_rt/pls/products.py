"""The pass over memory that an update spends most of its time in."""

import numpy as np

from bci_rt.arrays import Array
from bci_rt.jit import kernel


@kernel
def both_products(matrix: Array, right: Array, left: Array, forward: Array, backward: Array) -> None:
    """Add `right @ matrix.T` to `forward` and `left @ matrix` to `backward`, reading the matrix once.

    Each row of `right` and `left` is one vector. Their columns, and those of the results, may outnumber
    the matrix's: the leading ones are used. Four rows go together, so that the vectors are read a quarter
    as often, and those rows stay in the cache while every vector visits them.
    """
    rows, columns = matrix.shape
    zero = np.zeros(1, matrix.dtype)[0]
    for row in range(0, rows - 3, 4):
        a, b, c, d = matrix[row], matrix[row + 1], matrix[row + 2], matrix[row + 3]
        for k in range(len(right)):
            vector, total = right[k], backward[k]
            by_a, by_b, by_c, by_d = left[k, row], left[k, row + 1], left[k, row + 2], left[k, row + 3]
            dot_a = dot_b = dot_c = dot_d = zero
            for j in range(columns):
                dot_a += a[j] * vector[j]
                dot_b += b[j] * vector[j]
                dot_c += c[j] * vector[j]
                dot_d += d[j] * vector[j]
                total[j] += by_a * a[j] + by_b * b[j] + by_c * c[j] + by_d * d[j]
            forward[k, row] += dot_a
            forward[k, row + 1] += dot_b
            forward[k, row + 2] += dot_c
            forward[k, row + 3] += dot_d
    for row in range(rows - rows % 4, rows):
        for k in range(len(right)):
            for j in range(columns):
                forward[k, row] += matrix[row, j] * right[k, j]
                backward[k, j] += matrix[row, j] * left[k, row]
