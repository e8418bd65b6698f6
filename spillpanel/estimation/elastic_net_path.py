"""Exact elastic-net paths by an active-set method, compiled with numba.

Given which coefficients are not zero, and their signs, the solution is one linear solve. Each step
of a path guesses that set from the two steps before, solves, and mends the guess until the
optimality conditions hold. Unlike coordinate descent, this is not slowed by correlated regressors.

A sample is a table with a row for each regressor and then each outcome. A row holds the variable's
covariances with the regressors, and from column ``padded(k)`` its held-out values. An outcome's row
less the coefficients times the regressors' rows is thus the gradient, and the held-out residuals.

The penalty has two weights: ``lasso`` is penalty * mix and ``ridge`` is penalty * (1 - mix).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from spillpanel.estimation.compiled import (
    BLOCK,
    filled,
    kernel,
    load,
    minus,
    routine,
    scaled,
    store,
)

PATIENCE, RISE = 10, 1.05  # the early stop: this many steps past the minimum, this far above it
_TOLERANCE = 1e-11  # of the optimality conditions, as a correlation
_DAMPING = 1e-12  # share of each variance that keeps the factor of collinear regressors regular


class Paths(NamedTuple):
    """Where the path of each sample stands: one row for each."""

    sizes: np.ndarray  # of the active sets
    members: np.ndarray  # the active regressors, in the order of the Cholesky factor
    signs: np.ndarray  # by regressor; zero outside the active set
    values: np.ndarray  # by regressor: the coefficients
    gradient: np.ndarray
    last_values: np.ndarray
    last_gradient: np.ndarray


class Scratch(NamedTuple):
    factor: np.ndarray  # upper Cholesky factor; only the part above the diagonal counts
    pivots: np.ndarray  # reciprocals of its diagonal
    right: np.ndarray
    halfway: np.ndarray
    target: np.ndarray
    slack: np.ndarray  # by regressor: the tolerance in its units
    damping: np.ndarray


def padded(length: int) -> int:
    return -(-length // BLOCK) * BLOCK


def aligned_zeros(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line."""
    buffer = np.zeros(math.prod(shape) + 8)
    start = -buffer.ctypes.data % 64 // 8
    return buffer[start : start + math.prod(shape)].reshape(shape)


def workspace(samples: int, regressors: int) -> tuple[Paths, Scratch]:
    """All the memory that one thread needs."""
    width = padded(regressors) + BLOCK + 8  # an odd number of cache lines, so rows do not collide
    members = np.zeros((samples, regressors), np.uint32)
    paths = Paths(np.zeros(samples, np.intp), members, *aligned_zeros(5, samples, width))
    return paths, Scratch(aligned_zeros(regressors, width), *aligned_zeros(6, width))


@kernel
def add_covariances(table: np.ndarray, data: np.ndarray, width: int) -> None:
    """Add the mean products of the columns of ``data`` with its first ``width`` to the table."""
    count = len(data)
    for first in range(0, count, 128):
        for start in range(0, width, BLOCK):
            for variable in range(len(table)):
                total = filled(0.0)
                for row in range(first, min(first + 128, count)):
                    total = minus(total, data[row, variable], load(data[row], start))
                sums = table[variable]
                store(sums, start, minus(load(sums, start), 1 / count, total))


@routine
def _factorise(
    table: np.ndarray, members: np.ndarray, size: int, ridge: float, scratch: Scratch
) -> None:
    """The Cholesky factor of the active covariances, with the ridge on their diagonal."""
    factor, pivots, damping = scratch.factor, scratch.pivots, scratch.damping
    for i in range(size):
        row, source = factor[i], table[members[i]]
        store(row, size, filled(0.0))
        for j in range(i & -4, size):
            row[np.uintp(j)] = source[members[np.uintp(j)]]
    for i in range(size):
        row, least = factor[i], damping[members[i]]
        scale = 0.0
        for start in range(i & -4, size, BLOCK):
            total = load(row, start)
            for above in range(i):
                total = minus(total, factor[above, i], load(factor[above], start))
            if start <= i:
                store(row, start, total)
                pivots[i] = scale = 1 / math.sqrt(max(row[i] + ridge + least, least))
            store(row, start, scaled(scale, total))


@routine
def _solve_lower(size: int, scratch: Scratch) -> None:
    """Solve ``factor' halfway = right``, using up ``right``."""
    right = scratch.right
    store(right, size, filled(0.0))
    for i in range(size):
        scratch.halfway[i] = value = right[i] * scratch.pivots[i]
        for start in range(i & -4, size, BLOCK):
            store(right, start, minus(load(right, start), value, load(scratch.factor[i], start)))


@routine
def _solve_upper(size: int, scratch: Scratch) -> None:
    """Solve ``factor target = halfway``, four rows at a time so that their sums overlap."""
    factor, pivots, halfway, target = (
        scratch.factor,
        scratch.pivots,
        scratch.halfway,
        scratch.target,
    )
    whole = size & -4
    for i in range(size - 1, whole - 1, -1):
        total = halfway[i]
        for j in range(i + 1, size):
            total -= factor[i, j] * target[j]
        target[i] = total * pivots[i]
    for i in range(whole - 4, -1, -4):
        first, second, third, fourth = factor[i], factor[i + 1], factor[i + 2], factor[i + 3]
        a, b, c, d = halfway[i], halfway[i + 1], halfway[i + 2], halfway[i + 3]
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
        target[i], target[i + 1], target[i + 2], target[i + 3] = a, b, c, d


@routine
def _extend(
    table: np.ndarray, members: np.ndarray, size: int, ridge: float, scratch: Scratch
) -> None:
    """Give the factor a column for ``members[size]``."""
    source, least = table[members[size]], scratch.damping[members[size]]
    for i in range(size):
        scratch.right[i] = source[members[i]]
    _solve_lower(size, scratch)
    rest = source[members[size]] + ridge + least
    for i in range(size):
        scratch.factor[i, size] = scratch.halfway[i]
        rest -= scratch.halfway[i] * scratch.halfway[i]
    store(scratch.factor[size], size & -4, filled(0.0))
    scratch.pivots[size] = 1 / math.sqrt(max(rest, least))


@routine
def _remove(position: int, members: np.ndarray, size: int, scratch: Scratch) -> None:
    """Take a member out, and rotate the factor back into a triangle."""
    factor, pivots, spare = scratch.factor, scratch.pivots, scratch.right
    for i in range(position + 1):
        for start in range(position, size - 1, BLOCK):
            store(factor[i], start, load(factor[i], start + 1))
    for start in range(position & -4, size, BLOCK):
        store(spare, start, load(factor[position], start))
    for i in range(position, size - 1):
        members[i] = members[i + 1]
        diagonal = 1 / pivots[i + 1]
        pivots[i] = 1 / math.sqrt(diagonal * diagonal + spare[i] * spare[i])
        cosine, sine = diagonal * pivots[i], spare[i] * pivots[i]
        for start in range(i & -4, size - 1, BLOCK):
            below, extra = load(factor[i + 1], start + 1), load(spare, start)
            store(factor[i], start, minus(scaled(cosine, below), -sine, extra))
            store(spare, start, minus(scaled(cosine, extra), sine, below))


@routine
def _residuals(
    table: np.ndarray,
    outcome: int,
    members: np.ndarray,
    size: int,
    weights: np.ndarray,
    columns: tuple[int, int],
    out: np.ndarray,
) -> None:
    """Some columns of the outcome's row, less the members' rows times their weights."""
    for start in range(columns[0], columns[1], BLOCK):
        total = load(table[outcome], start)
        for i in range(size):
            total = minus(total, weights[i], load(table[members[i]], start))
        store(out, start - columns[0], total)


@routine
def _guess(paths: Paths, sample: int, lasso: float, ratio: float, scratch: Scratch) -> bool:
    """Extend the last step in a straight line, for the next active set. Is it another set?"""
    members, signs, values = paths.members[sample], paths.signs[sample], paths.values[sample]
    gradient, last_gradient = paths.gradient[sample], paths.last_gradient[sample]
    last_values, size = paths.last_values[sample], paths.sizes[sample]
    known = size
    for j in range(len(members)):
        ahead = gradient[j] + ratio * (gradient[j] - last_gradient[j])
        last_gradient[j] = gradient[j]
        if (abs(ahead) > lasso + scratch.slack[j]) & (signs[j] == 0):
            members[size], signs[j], last_values[j] = j, math.copysign(1.0, ahead), 0.0
            size += 1
    kept = 0
    for i in range(size):
        member = members[i]
        ahead = values[member] + ratio * (values[member] - last_values[member])
        last_values[member] = values[member]
        if ahead * signs[member] < 0:
            signs[member] = values[member] = 0.0
        else:
            members[kept] = member
            kept += 1
    paths.sizes[sample] = kept
    return kept != size or size != known


@routine
def _move(
    members: np.ndarray, size: int, signs: np.ndarray, values: np.ndarray, target: np.ndarray
) -> int:
    """Go towards the target until a coefficient would change sign. Its position, or -1."""
    share, blocked = 1.0, -1
    for i in range(size):
        if target[i] * signs[members[i]] <= 0:
            value = values[members[i]]
            reach = value / (value - target[i]) if value * signs[members[i]] > 0 else 0.0
            if reach <= share:
                share, blocked = reach, i
    if blocked >= 0:
        for i in range(size):
            values[members[i]] += share * (target[i] - values[members[i]])
        signs[members[blocked]] = values[members[blocked]] = 0.0
    return blocked


@routine
def _optimise(
    table: np.ndarray,
    outcome: int,
    paths: Paths,
    sample: int,
    lasso: float,
    ridge: float,
    scratch: Scratch,
) -> bool:
    """Mend the factorised active set until it is optimal. No round raises the objective."""
    members, signs, values = paths.members[sample], paths.signs[sample], paths.values[sample]
    gradient, size, target = paths.gradient[sample], paths.sizes[sample], scratch.target
    slack, damping, regressors = scratch.slack, scratch.damping, len(members)
    settled = False
    for _ in range(200 + 20 * regressors):
        # The damping pulls towards the present values, not zero, so it leaves no bias.
        for i in range(size):
            j = members[i]
            scratch.right[i] = table[outcome, j] - lasso * signs[j] + damping[j] * values[j]
        _solve_lower(size, scratch)
        _solve_upper(size, scratch)
        blocked = _move(members, size, signs, values, target)
        if blocked >= 0:
            _remove(blocked, members, size, scratch)
            size -= 1
            continue
        settled = True
        for i in range(size):
            j = members[i]
            settled &= damping[j] * abs(target[i] - values[j]) <= slack[j]
            values[j] = target[i]
        _residuals(table, outcome, members, size, target, (0, regressors), gradient)
        for j in range(regressors):
            if (abs(gradient[j]) > lasso + slack[j]) & (signs[j] == 0):
                members[size], signs[j] = j, math.copysign(1.0, gradient[j])
                paths.last_values[sample, j] = 0.0
                _extend(table, members, size, ridge, scratch)
                size, settled = size + 1, False
        if settled:
            break
    paths.sizes[sample] = size
    return settled


@kernel
def start_paths(tables: np.ndarray, outcome: int, paths: Paths) -> None:
    """Set all coefficients to zero."""
    for sample in range(len(tables)):
        paths.sizes[sample] = 0
        for j in range(paths.members.shape[1]):
            paths.signs[sample, j] = paths.values[sample, j] = 0.0
            paths.gradient[sample, j] = paths.last_gradient[sample, j] = tables[sample, outcome, j]


@routine
def _held_out_error(
    table: np.ndarray, outcome: int, members: np.ndarray, size: int, scratch: Scratch
) -> float:
    """The sum of squared held-out residuals of the last solve."""
    total, out = 0.0, scratch.right
    for start in range((len(members) + BLOCK - 1) & -BLOCK, table.shape[1], BLOCK):
        _residuals(table, outcome, members, size, scratch.target, (start, start + 1), out)
        part = 0.0
        for i in range(BLOCK):
            part += out[i] * out[i]
        total += part
    return total


@kernel
def follow_paths(
    tables: np.ndarray,
    deviations: np.ndarray,
    weights: np.ndarray,
    outcome: int,
    lassos: np.ndarray,
    ridges: np.ndarray,
    early_stop: bool,
    paths: Paths,
    scratch: Scratch,
    errors: np.ndarray,
    cancelled: np.ndarray,
) -> bool:
    """Follow every sample down a grid of penalties, once for each row of ``ridges``."""
    converged, steps = True, len(lassos)
    ratio = lassos[1] / lassos[0] if steps > 1 and lassos[0] > 0 else 0.0
    for mix in range(len(ridges)):
        start_paths(tables, outcome, paths)
        done, best = 0, 0
        while done < steps:
            until = min(max(best + PATIENCE + 1, done + 1), steps) if early_stop else steps
            for step in range(done, until):
                errors[mix, step] = 0.0
            for sample in range(len(tables)):
                table, members = tables[sample], paths.members[sample]
                for j in range(len(members)):
                    deviation = deviations[sample, j]
                    scratch.slack[j] = _TOLERANCE * deviation * deviations[sample, outcome]
                    scratch.damping[j] = _DAMPING * deviation * deviation
                for step in range(done, until):
                    if cancelled[0]:
                        return False
                    lasso, ridge = lassos[step], ridges[mix, step]
                    _guess(paths, sample, lasso, ratio if step > 1 else 0.0, scratch)
                    _factorise(table, members, paths.sizes[sample], ridge, scratch)
                    converged &= _optimise(table, outcome, paths, sample, lasso, ridge, scratch)
                    error = _held_out_error(table, outcome, members, paths.sizes[sample], scratch)
                    errors[mix, step] += weights[sample] * error
            for step in range(done, until):
                if errors[mix, step] < errors[mix, best]:
                    best = step
            done = until
            risen = errors[mix, done - 1] > RISE * errors[mix, best]
            if early_stop and done > best + PATIENCE and risen:
                break
    return converged
