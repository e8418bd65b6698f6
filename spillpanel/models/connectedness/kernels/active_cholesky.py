"""The Cholesky factor of a changing set of regressors, compiled with numba.

Whole blocks are computed, so what lies below the diagonal or past the last member is left-over
and never used. ``i & -4`` starts a block on a boundary that the processor loads quickly.
"""

import math
from typing import NamedTuple

import numpy as np

from spillpanel.models.connectedness.kernels.compiled import (
    BLOCK,
    filled,
    load,
    minus,
    routine,
    scaled,
    store,
)


class Scratch(NamedTuple):
    """Padded rows, by position in the active set unless they say otherwise."""

    factor: np.ndarray  # upper Cholesky factor; only the part above the diagonal counts
    pivots: np.ndarray  # reciprocals of its diagonal
    right: np.ndarray
    halfway: np.ndarray
    target: np.ndarray
    slack: np.ndarray  # by regressor: the tolerance in its units
    damping: np.ndarray  # by regressor: what is added to its variance


@routine
def _pivot(variance: float, damping: float) -> float:
    return 1 / math.sqrt(max(variance, 0.0) + damping)


@routine
def factorise(
    table: np.ndarray, members: np.ndarray, size: int, ridge: float, scratch: Scratch
) -> None:
    """The Cholesky factor of the active covariances, with the ridge on their diagonal."""
    factor = scratch.factor
    pivots = scratch.pivots
    damping = scratch.damping
    for i in range(size):
        row = factor[i]
        source = table[members[i]]
        store(row, size, filled(0.0))
        for j in range(i & -4, size):
            row[np.uintp(j)] = source[members[np.uintp(j)]]
    for i in range(0, size, 2):  # two rows at once, to halve the loads
        first = factor[i]
        second = factor[i + 1]
        first_scale = second_scale = link = 0.0
        for start in range(i & -4, size, BLOCK):
            upper = load(first, start)
            lower = load(second, start)
            for above in range(i):
                row = factor[above]
                block = load(row, start)
                upper = minus(upper, row[i], block)
                lower = minus(lower, row[i + 1], block)
            if start <= i:
                store(first, start, upper)
                store(second, start, lower)
                pivots[i] = first_scale = _pivot(first[i] + ridge, damping[members[i]])
                if i + 1 < size:
                    link = first[i + 1] * first_scale
                    rest = second[i + 1] + ridge - link * link
                    pivots[i + 1] = second_scale = _pivot(rest, damping[members[i + 1]])
            upper = scaled(first_scale, upper)
            store(first, start, upper)
            store(second, start, scaled(second_scale, minus(lower, link, upper)))


@routine
def solve_lower(size: int, scratch: Scratch) -> None:
    """Solve ``factor' halfway = right``, using up ``right``."""
    right = scratch.right
    store(right, size, filled(0.0))
    for i in range(size):
        scratch.halfway[i] = value = right[i] * scratch.pivots[i]
        for start in range(i & -4, size, BLOCK):
            store(right, start, minus(load(right, start), value, load(scratch.factor[i], start)))


@routine
def solve_upper(size: int, scratch: Scratch) -> None:
    """Solve ``factor target = halfway``, four rows at a time so that their sums overlap."""
    factor = scratch.factor
    pivots = scratch.pivots
    halfway = scratch.halfway
    target = scratch.target
    whole = size & -4
    for i in range(size - 1, whole - 1, -1):
        total = halfway[i]
        for j in range(i + 1, size):
            total -= factor[i, j] * target[j]
        target[i] = total * pivots[i]
    for i in range(whole - 4, -1, -4):
        first = factor[i]
        second = factor[i + 1]
        third = factor[i + 2]
        fourth = factor[i + 3]
        a = halfway[i]
        b = halfway[i + 1]
        c = halfway[i + 2]
        d = halfway[i + 3]
        for column in range(size - 1, i + 3, -1):
            at = np.uintp(column)
            a -= first[at] * target[at]
            b -= second[at] * target[at]
            c -= third[at] * target[at]
            d -= fourth[at] * target[at]
        d *= pivots[i + 3]
        c = (c - third[i + 3] * d) * pivots[i + 2]
        b = (b - second[i + 3] * d - second[i + 2] * c) * pivots[i + 1]
        a = (a - first[i + 3] * d - first[i + 2] * c - first[i + 1] * b) * pivots[i]
        target[i] = a
        target[i + 1] = b
        target[i + 2] = c
        target[i + 3] = d


@routine
def extend(
    table: np.ndarray, members: np.ndarray, size: int, ridge: float, scratch: Scratch
) -> None:
    """Give the factor a column for ``members[size]``."""
    source = table[members[size]]
    for i in range(size):
        scratch.right[i] = source[members[i]]
    solve_lower(size, scratch)
    rest = source[members[size]] + ridge
    for i in range(size):
        scratch.factor[i, size] = scratch.halfway[i]
        rest -= scratch.halfway[i] * scratch.halfway[i]
    store(scratch.factor[size], size & -4, filled(0.0))
    scratch.pivots[size] = _pivot(rest, scratch.damping[members[size]])


@routine
def remove(position: int, members: np.ndarray, size: int, scratch: Scratch) -> None:
    """Take a member out, and rotate the factor back into a triangle."""
    factor = scratch.factor
    pivots = scratch.pivots
    spare = scratch.right
    for i in range(position + 1):
        for start in range(position, size - 1, BLOCK):
            store(factor[i], start, load(factor[i], start + 1))
    for start in range(position & -4, size, BLOCK):
        store(spare, start, load(factor[position], start))
    for i in range(position, size - 1):
        members[i] = members[i + 1]
        diagonal = 1 / pivots[i + 1]
        pivots[i] = 1 / math.sqrt(diagonal * diagonal + spare[i] * spare[i])
        cosine = diagonal * pivots[i]
        sine = spare[i] * pivots[i]
        for start in range(i & -4, size - 1, BLOCK):
            below = load(factor[i + 1], start + 1)
            extra = load(spare, start)
            store(factor[i], start, minus(scaled(cosine, below), -sine, extra))
            store(spare, start, minus(scaled(cosine, extra), sine, below))
