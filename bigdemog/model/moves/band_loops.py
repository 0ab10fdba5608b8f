"""Passes over the entries of a band, compiled when there are enough of them."""

from __future__ import annotations

import numpy as np

from bigdemog.arrays import Array
from bigdemog.compiled import compiled
from bigdemog.operators import work

# A product of ratios gathers rounding errors, so the density is evaluated afresh after this many cells.
_RUN = 16


def is_long(starts: Array) -> bool:
    """Whether a band has enough entries to be worth loading the compiler for."""
    return bool(starts[-1] >= 12 * work.COMPILE_FROM)


@compiled
def bell_curves(data: Array, starts: Array, offset: Array, step: Array, log_peak: Array, total: Array) -> None:
    """Fill each column with exp(−z² / 2) at z = offset + step × (0, 1, …), divided by its largest value.

    The ratio of neighbours changes by a constant factor, which spares nearly all the exponentials.
    """
    for column in range(len(offset)):
        values, d = data[starts[column] : starts[column + 1]], step[column]
        peak = int(min(max(np.floor(0.5 - offset[column] / d), 0.0), len(values) - 1.0))
        centre, bend = offset[column] + d * peak, np.exp(-d * d)
        values[peak], summed = 1.0, 1.0
        for side, count in ((1, len(values) - 1 - peak), (-1, peak)):
            for done in range(0, count, _RUN):
                away = d * done
                value = np.exp(-away * (side * centre + away / 2)) if done else 1.0
                ratio, part = np.exp(-d * (side * centre + away + d / 2)), 0.0
                for place in range(done + 1, min(done + _RUN, count) + 1):
                    value *= ratio
                    ratio *= bend
                    values[np.uint64(peak + side * place)] = value
                    part += value
                summed += part
        log_peak[column], total[column] = -centre * centre / 2, summed


@compiled
def _scale_columns(data: Array, starts: Array, factors: Array) -> None:
    for column in range(len(factors)):
        values, factor = data[starts[column] : starts[column + 1]], factors[column]
        for place in range(len(values)):
            values[place] *= factor


@compiled
def _scale_rows(data: Array, starts: Array, first: Array, factors: Array, total: Array) -> None:
    for column in range(len(first)):
        values, own, summed = data[starts[column] : starts[column + 1]], factors[first[column] :], 0.0
        for place in range(len(values)):
            values[place] *= own[place]
            summed += values[place]
        total[column] = summed


def scale_columns(data: Array, starts: Array, factors: Array) -> None:
    """Multiply each column by its factor, in place."""
    if is_long(starts):
        _scale_columns(data, starts, factors)
    else:
        data *= np.repeat(factors, starts[1:] - starts[:-1])


def scale_rows(data: Array, starts: Array, first: Array, factors: Array) -> Array:
    """Multiply each row by its factor, in place, and give the sums of the columns, none of which may be empty."""
    if is_long(starts):
        _scale_rows(data, starts, first, factors, total := np.empty(len(first)))
        return total
    data *= factors[np.arange(len(data)) + np.repeat(first - starts[:-1], starts[1:] - starts[:-1])]
    return np.asarray(np.add.reduceat(data, starts[:-1]))
