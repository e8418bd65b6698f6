"""Exact elastic-net paths by an active-set method, compiled with numba.

Given which coefficients are not zero, and their signs, the solution is one linear solve. Each step
of a path guesses that set from the two steps before, solves, and mends the guess until the
optimality conditions hold. Unlike coordinate descent, this is not slowed by correlated regressors.

A sample is a table with a row for each regressor and then each outcome. A row holds the variable's
covariances with the regressors, and from column ``padded(k)`` its held-out values. An outcome's row
less the coefficients times the regressors' rows is thus the gradient, and the held-out residuals.

The penalty has two weights: ``lasso`` is penalty * mix and ``ridge`` is penalty * (1 - mix).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from spillpanel.models.connectedness.kernels.active_cholesky import (
    Scratch,
    extend,
    factorise,
    remove,
    solve_lower,
    solve_upper,
)
from spillpanel.models.connectedness.kernels.compiled import (
    BLOCK,
    filled,
    kernel,
    load,
    lowest_bit,
    minus,
    outside,
    routine,
    scaled,
    store,
)

PATIENCE = 10  # the early stop comes this many steps past the minimum
RISE = 1.05  # and this far above it
_DOUBTFUL_STEPS = 2
_TOLERANCE = 1e-11  # of the optimality conditions, as a correlation
_DAMPING = 1e-12  # share of each variance that keeps the factor of collinear regressors regular


class Path(NamedTuple):
    """Where a sample's path stands. In a workspace, each field has a row for each sample."""

    members: np.ndarray  # the active regressors, in the order of the Cholesky factor
    signs: np.ndarray  # by regressor; zero outside the active set
    values: np.ndarray  # by regressor: the coefficients
    gradient: np.ndarray
    last_values: np.ndarray
    last_gradient: np.ndarray


def padded(length: int) -> int:
    return -(-length // BLOCK) * BLOCK


def aligned_zeros(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line."""
    buffer = np.zeros(math.prod(shape) + 8)
    start = -buffer.ctypes.data % 64 // 8
    return buffer[start : start + math.prod(shape)].reshape(shape)


def workspace(samples: int, regressors: int) -> tuple[Path, np.ndarray, Scratch]:
    """All the memory that one thread needs: paths, the sizes of their active sets, and the rest."""
    width = padded(regressors) + BLOCK + 8  # an odd number of cache lines, so rows do not collide
    members = np.zeros((samples, regressors), np.uint32)
    paths = Path(members, *aligned_zeros(5, samples, width))
    scratch = Scratch(aligned_zeros(regressors + 1, width), *aligned_zeros(6, width))
    return paths, np.zeros(samples, np.intp), scratch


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
def _residuals(
    table: np.ndarray, outcome: int, members: np.ndarray, size: int, values: np.ndarray, start: int
) -> Any:
    """A block of the outcome's row, less the members' rows times their values."""
    total = load(table[outcome], start)
    for i in range(size):
        total = minus(total, values[i], load(table[members[i]], start))
    return total


@routine
def _admit(
    gradient: Any, start: int, lasso: float, path: Path, size: int, slack: np.ndarray
) -> int:
    """Add the regressors of a block whose gradient outweighs the penalty. The new size."""
    limits = minus(filled(lasso), -1.0, load(slack, start))
    entering = outside(gradient, limits) & ~outside(load(path.signs, start), filled(0.0))
    while entering:
        j = start + lowest_bit(entering)
        path.members[size] = j
        path.last_values[j] = 0.0
        path.signs[j] = math.copysign(1.0, path.gradient[j])
        size = size + 1
        entering = entering & (entering - 1)
    return size


@routine
def _guess(path: Path, size: int, lasso: float, ratio: float, slack: np.ndarray) -> int:
    """Extend the last step in a straight line, to guess the next active set. Its size."""
    members = path.members
    signs = path.signs
    values = path.values
    last_values = path.last_values
    for start in range(0, len(members), BLOCK):
        now = load(path.gradient, start)
        ahead = minus(scaled(1 + ratio, now), ratio, load(path.last_gradient, start))
        store(path.last_gradient, start, now)
        store(path.gradient, start, ahead)
        size = _admit(ahead, start, lasso, path, size, slack)
    kept = 0
    for i in range(size):
        member = members[i]
        value = values[member] + ratio * (values[member] - last_values[member])
        last_values[member] = values[member]
        if value * signs[member] < 0:
            signs[member] = values[member] = 0.0
        else:
            members[kept] = member
            kept += 1
    return kept


@routine
def _move(
    members: np.ndarray, size: int, signs: np.ndarray, values: np.ndarray, target: np.ndarray
) -> int:
    """Go towards the target until a coefficient would change sign. Its position, or -1."""
    share = 1.0
    blocked = -1
    for i in range(size):
        if target[i] * signs[members[i]] <= 0:
            value = values[members[i]]
            reach = value / (value - target[i]) if value * signs[members[i]] > 0 else 0.0
            if reach <= share:
                share = reach
                blocked = i
    if blocked >= 0:
        for i in range(size):
            values[members[i]] += share * (target[i] - values[members[i]])
        signs[members[blocked]] = values[members[blocked]] = 0.0
    return blocked


@routine
def _optimise(
    table: np.ndarray,
    outcome: int,
    path: Path,
    size: int,
    lasso: float,
    ridge: float,
    scratch: Scratch,
) -> tuple[int, bool]:
    """Mend the factorised active set until it is optimal: its size, and whether that worked.

    No round raises the objective. Among collinear members the target lies far off, in a direction
    that leaves the fit alone, so that one of them reaches zero and goes.
    """
    members = path.members
    signs = path.signs
    values = path.values
    target = scratch.target
    for _ in range(200 + 20 * len(members)):
        # The damping pulls towards the present values, not zero, so it leaves no bias.
        for i in range(size):
            j = members[i]
            scratch.right[i] = table[outcome, j] - lasso * signs[j] + scratch.damping[j] * values[j]
        solve_lower(size, scratch)
        solve_upper(size, scratch)
        blocked = _move(members, size, signs, values, target)
        if blocked >= 0:
            remove(blocked, members, size, scratch)
            size -= 1
            continue
        settled = True
        solved = size
        for i in range(size):
            j = members[i]
            settled &= scratch.damping[j] * abs(target[i] - values[j]) <= scratch.slack[j]
            values[j] = target[i]
        for start in range(0, len(members), BLOCK):
            gradient = _residuals(table, outcome, members, solved, target, start)
            store(path.gradient, start, gradient)
            size = _admit(gradient, start, lasso, path, size, scratch.slack)
        if settled and size == solved:
            return size, True
        for position in range(solved, size):
            extend(table, members, position, ridge, scratch)
    return size, False


@routine
def _held_out_error(
    table: np.ndarray, outcome: int, members: np.ndarray, size: int, scratch: Scratch
) -> float:
    """The sum of squared held-out residuals of the last solve."""
    total = 0.0
    out = scratch.right
    for start in range((len(members) + BLOCK - 1) & -BLOCK, table.shape[1], BLOCK):
        store(out, 0, _residuals(table, outcome, members, size, scratch.target, start))
        for i in range(0, BLOCK, 4):
            total += (out[i] * out[i] + out[i + 1] * out[i + 1]) + (
                out[i + 2] * out[i + 2] + out[i + 3] * out[i + 3]
            )
    return total


@routine
def _resume(
    paths: Path, sample: int, deviations: np.ndarray, outcome: int, scratch: Scratch
) -> Path:
    """One sample's path, with the tolerances put in that sample's units."""
    tolerance = _TOLERANCE * deviations[outcome]
    for j in range(paths.members.shape[1]):
        scratch.slack[j] = tolerance * deviations[j]
        scratch.damping[j] = _DAMPING * deviations[j] * deviations[j]
    return Path(
        paths.members[sample],
        paths.signs[sample],
        paths.values[sample],
        paths.gradient[sample],
        paths.last_values[sample],
        paths.last_gradient[sample],
    )


@routine
def _restart(path: Path, covariances: np.ndarray) -> None:
    for start in range(0, len(path.members), BLOCK):
        store(path.signs, start, filled(0.0))
        store(path.values, start, filled(0.0))
        store(path.gradient, start, load(covariances, start))


@kernel
def follow_paths(
    tables: np.ndarray,
    deviations: np.ndarray,
    weights: np.ndarray,
    outcome: int,
    lassos: np.ndarray,
    ridges: np.ndarray,
    floors: np.ndarray,
    early_stop: bool,
    paths: Path,
    sizes: np.ndarray,
    scratch: Scratch,
    errors: np.ndarray,
    cancelled: np.ndarray,
) -> bool:
    """Follow every sample down the geometric grid ``lassos``, once for each row of ``ridges``.

    The steps that are reached get their weighted sum of held-out errors in ``errors``, and the last
    coefficients stay in ``paths``. ``floors`` bound those errors from below and rise along a path,
    which ends where they pass the lowest error so far. Returns whether every solve converged.
    """
    converged = True
    lowest = np.inf
    steps = len(lassos)
    ratio = lassos[1] / lassos[0] if steps > 1 and lassos[0] > 0 else 0.0
    done = 0
    for mix in range(len(ridges)):
        # A sample takes many steps while its table is in the cache: those that are certain, and
        # nearly as many as the last mix needed. Any that lie past the stop are forgotten.
        likely = done - _DOUBTFUL_STEPS
        done = best = 0
        stopped = False
        while done < steps and not stopped:
            until = min(max(best + PATIENCE, done, likely) + 1, steps) if early_stop else steps
            while until > done and floors[mix, until - 1] > lowest:
                until -= 1
            if until == done:
                break
            for sample in range(len(tables)):
                table = tables[sample]
                size = sizes[sample]
                path = _resume(paths, sample, deviations[sample], outcome, scratch)
                if done == 0:
                    _restart(path, table[outcome])
                    size = 0
                for step in range(done, until):
                    if cancelled[0]:
                        return False
                    lasso = lassos[step]
                    ridge = ridges[mix, step]
                    # On a whole path with one ridge, a large factor is cheaper updated than new.
                    if early_stop or size < 2 * BLOCK or ridge != ridges[mix, step - 1]:
                        size = _guess(path, size, lasso, ratio * (step > 1), scratch.slack)
                        factorise(table, path.members, size, ridge, scratch)
                    size, solved = _optimise(table, outcome, path, size, lasso, ridge, scratch)
                    converged &= solved
                    error = _held_out_error(table, outcome, path.members, size, scratch)
                    before = errors[mix, step] if sample else 0.0
                    errors[mix, step] = before + weights[sample] * error
                sizes[sample] = size
            for step in range(done, until):
                if stopped:
                    errors[mix, step] = np.inf
                    continue
                if errors[mix, step] < errors[mix, best]:
                    best = step
                done = step + 1
                risen = errors[mix, step] > RISE * errors[mix, best]
                stopped = early_stop and done > best + PATIENCE and risen
            lowest = min(lowest, errors[mix, best])
    return converged
