"""Many quantile regressions at once, by Mehrotra's predictor-corrector interior point method.

It solves the dual of Koenker and Bassett's linear program, as Portnoy and Koenker (1997) do: with
quantile q, maximise ``y'a`` subject to ``X'a = (1 - q) X'1`` and ``0 <= a <= 1``. One regression is
too small to keep numpy busy, so each step is taken for several samples and outcomes together.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from spillpanel.estimation.linear import inverse_norms

_ENTRIES_IN_CACHE = 16_000
_MOST_PRODUCTS = 2_000_000
_MOST_ROUNDS = 200
_GAP_PER_ROW = 1e-11
_START = 0.1
_TO_BOUNDARY = 0.99995
# With ties the solution may not be unique, and the normal equations then turn singular.
_DAMPING = 1e-14
_COLLINEAR = 1e-10


class QuantileFit(NamedTuple):
    """Each field runs over the samples, and then over any outcomes."""

    coefficients: np.ndarray
    intercepts: np.ndarray
    converged: np.ndarray
    full_rank: np.ndarray

    def of(self, sample: int) -> "QuantileFit":
        return QuantileFit(*(field[sample] for field in self))


def samples_at_once(outcomes: int, rows: int) -> int:
    """How many samples of this size are solved together."""
    return max(_ENTRIES_IN_CACHE // (outcomes * rows), 1)


def fit_quantiles(
    regressors: np.ndarray,
    outcomes: np.ndarray,
    quantile: float,
    on_equations: Callable[[int], Any] = lambda count: None,
) -> QuantileFit:
    """Regress each outcome on a constant and the regressors. Both are samples by variables by rows.

    Examples
    --------
    >>> x = np.arange(5.0)[None, None]
    >>> fit_quantiles(x, 2 * x + [0, 0, 0, 0, 50], 0.5).coefficients.round(6)
    array([[[2.]]])
    """
    samples, count, rows = outcomes.shape
    means = regressors.mean(axis=2, keepdims=True)
    scales = inverse_norms(np.sum((regressors - means) ** 2, axis=2))[:, :, None]
    design = np.concatenate([np.ones((samples, 1, rows)), (regressors - means) * scales], axis=1)
    basis, triangle = np.linalg.qr(design.swapaxes(1, 2))
    full_rank = np.abs(np.diagonal(triangle, axis1=1, axis2=2)).min(axis=1) > _COLLINEAR
    triangle[~full_rank] = np.eye(design.shape[1])

    # Solving for the least-squares residual, of mean size 1, makes the start free of units.
    solution = outcomes @ basis
    residuals = outcomes - solution @ basis.swapaxes(1, 2)
    sizes = np.abs(residuals).mean(axis=2, keepdims=True)
    residuals /= np.where(sizes > 0, sizes, 1)
    converged = np.zeros((samples, count), bool)
    sample_step = samples_at_once(count, rows)
    outcome_step = max(_ENTRIES_IN_CACHE // rows, 1)
    for first, top in product(range(0, samples, sample_step), range(0, count, outcome_step)):
        part = np.s_[first : first + sample_step, top : top + outcome_step]
        shift, converged[part] = _solve(_Basis(basis[part[0]]), residuals[part], quantile)
        solution[part] += sizes[part] * shift
        on_equations(converged[part].size)

    solution = np.linalg.solve(triangle, solution.swapaxes(1, 2))
    coefficients = (solution[:, 1:] * scales).swapaxes(1, 2)
    intercepts = solution[:, 0] - (coefficients @ means)[:, :, 0]
    return QuantileFit(coefficients, intercepts, converged, full_rank)


class _Basis:
    """Orthonormal regressors X: samples by rows by columns."""

    def __init__(self, columns: np.ndarray) -> None:
        self.columns = np.ascontiguousarray(columns)
        self.transposed = np.ascontiguousarray(columns.swapaxes(1, 2))
        samples, rows, self.size = columns.shape
        self._products = None
        if columns.size * self.size <= _MOST_PRODUCTS:
            products = np.einsum("sri,srj->srij", columns, columns, order="C")
            self._products = products.reshape(samples, rows, -1)

    def normal_matrices(self, weights: np.ndarray) -> np.ndarray:
        """``X' diag(weights) X`` for each sample and outcome."""
        if self._products is None:
            found = (self.transposed[:, None] * weights[:, :, None]) @ self.columns[:, None]
        else:
            found = (weights @ self._products).reshape(*weights.shape[:2], self.size, self.size)
        diagonal = np.einsum("...ii->...i", found)
        diagonal += _DAMPING * diagonal.sum(axis=2, keepdims=True)
        return found


@dataclass
class _Point:
    """The dual's ``a`` and ``s = 1 - a``, and the residual's two parts: ``w - z = y - X b``."""

    a: np.ndarray
    s: np.ndarray
    z: np.ndarray
    w: np.ndarray
    b: np.ndarray


class _Direction(NamedTuple):
    """The changes in a `_Point`, where ``s`` moves against ``a``, and how far each side may go."""

    a: np.ndarray
    z: np.ndarray
    w: np.ndarray
    b: np.ndarray
    primal_step: np.ndarray
    dual_step: np.ndarray


def _solve(basis: _Basis, y: np.ndarray, quantile: float) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients on the basis, and whether each regression converged."""
    rows = y.shape[2]
    above = np.maximum(y, 0) + _START
    start = np.zeros((*y.shape[:2], basis.size))
    at = _Point(np.full(y.shape, 1 - quantile), np.full(y.shape, quantile), above - y, above, start)
    for _ in range(_MOST_ROUNDS):
        gap = _dot(at.a, at.z) + _dot(at.s, at.w)
        finished = gap < _GAP_PER_ROW * rows
        if finished.all():
            break
        newton = _Newton(basis, at)
        move = newton.direction(*newton.goals(gap))
        moved = np.where(finished, 0, move.primal_step) * move.a
        dual_step = np.where(finished, 0, move.dual_step)
        at.a += moved
        at.s -= moved
        at.z += dual_step * move.z
        at.w += dual_step * move.w
        at.b += dual_step * move.b
    return at.b, finished[:, :, 0]


class _Newton:
    """The optimality conditions, linearised at a point."""

    def __init__(self, basis: _Basis, at: _Point) -> None:
        self._basis = basis
        self._at = at
        self._z_over_a = at.z / at.a
        self._w_over_s = at.w / at.s
        self._weights = 1 / (self._z_over_a + self._w_over_s)
        self._normal = basis.normal_matrices(self._weights)

    def goals(self, gap: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For `direction`: the less of the gap a plain step would leave, the less it is centred."""
        at = self._at
        residual = at.w - at.z
        a = self._solve(residual)[0]
        # In a plain step, z changes by the share -(1 + a_share), and w by -(1 - s_share).
        a_share = a / at.a
        s_share = a / at.s
        primal = _step(np.maximum(-_least(a_share), _most(s_share)))
        dual = _step(1 + np.maximum(_most(a_share), -_least(s_share)))
        z_fall = at.z * (1 + a_share)
        w_fall = at.w * (1 - s_share)
        left = (1 - dual) * gap + (dual - primal) * _dot(a, residual)
        left += primal * dual * (_dot(a, w_fall) - _dot(a, z_fall))
        target = (left / gap) ** 3 * gap / (2 * a.shape[2])
        return target / at.a + a_share * z_fall, target / at.s - s_share * w_fall

    def direction(self, z_goal: np.ndarray, w_goal: np.ndarray) -> _Direction:
        """Towards ``a z = a z_goal`` and ``s w = s w_goal``."""
        at = self._at
        z = z_goal - at.z
        w = w_goal - at.w
        a, b = self._solve(z - w)
        z -= a * self._z_over_a
        w += a * self._w_over_s
        primal_fall = np.maximum(-_least(a / at.a), _most(a / at.s))
        dual_fall = -np.minimum(_least(z / at.z), _least(w / at.w))
        return _Direction(a, z, w, b, _step(primal_fall), _step(dual_fall))

    def _solve(self, miss: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The changes in ``a`` and ``b``, by weighted least squares."""
        right = (self._weights * miss) @ self._basis.columns
        b = np.linalg.solve(self._normal, right[..., None])[..., 0]
        return self._weights * (miss - b @ self._basis.transposed), b


def _step(fall: np.ndarray) -> np.ndarray:
    """A full step, or nearly the way to the first zero if a value would lose the share ``fall``."""
    return _TO_BOUNDARY / np.maximum(fall, _TO_BOUNDARY)


def _least(values: np.ndarray) -> np.ndarray:
    return values.min(axis=2, keepdims=True)


def _most(values: np.ndarray) -> np.ndarray:
    return values.max(axis=2, keepdims=True)


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (left[:, :, None, :] @ right[:, :, :, None])[..., 0]
