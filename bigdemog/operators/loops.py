"""Compiled products of a matrix, stored by columns, with the middle dimension of a 3-D array.

They need none of the transposed copies that SciPy would. Each writes to `y`, which starts as
zero. Indices are unsigned, which spares a test for negative ones in the inner loop.
"""

from __future__ import annotations

import numpy as np

from bigdemog.arrays import Array
from bigdemog.compiled import compiled


@compiled
def band_product(data: Array, first: Array, starts: Array, x: Array, y: Array, transposed: bool) -> None:
    """For columns that are runs of rows from `first`, on arrays with no third dimension."""
    for outer in range(x.shape[0]):
        source, target = x[outer], y[outer]
        for column in range(len(first)):
            start, row = np.uint64(starts[column]), np.uint64(first[column])
            count = np.uint64(starts[column + 1] - starts[column])
            if transposed:
                total = 0.0
                for place in range(count):
                    total += data[start + place] * source[row + place]
                target[column] = total
            elif source[column] != 0:
                weight = source[column]
                for place in range(count):
                    target[row + place] += weight * data[start + place]


@compiled
def sparse_product(data: Array, rows: Array, starts: Array, x: Array, y: Array, transposed: bool) -> None:
    for outer in range(x.shape[0]):
        source, target = x[outer], y[outer]
        for column in range(len(starts) - 1):
            start, stop = np.uint64(starts[column]), np.uint64(starts[column + 1])
            if x.shape[2] > 1:
                for entry in range(start, stop):
                    row, weight = np.int64(rows[entry]), data[entry]
                    into, out_of = (column, row) if transposed else (row, column)
                    for inner in range(x.shape[2]):
                        target[np.uint64(into), inner] += weight * source[np.uint64(out_of), inner]
            elif transposed:
                total = 0.0
                for entry in range(start, stop):
                    total += data[entry] * source[np.uint64(rows[entry]), 0]
                target[column, 0] = total
            else:
                weight = source[column, 0]
                for entry in range(start, stop):
                    target[np.uint64(rows[entry]), 0] += weight * data[entry]


@compiled
def diagonal_product(data: Array, offsets: Array, x: Array, y: Array, transposed: bool) -> None:
    """For a square matrix whose entry in column j and row j − offsets[k] is data[k, j], on 2-D arrays."""
    size = x.shape[1]
    for outer in range(x.shape[0]):
        for k in range(len(offsets)):
            first, last = max(0, offsets[k]), min(size, size + offsets[k])
            weights, row = data[k, first:last], first - offsets[k]
            into, out_of = (first, row) if transposed else (row, first)
            target, source = y[outer, into:], x[outer, out_of:]
            for place in range(len(weights)):
                target[place] += weights[place] * source[place]
