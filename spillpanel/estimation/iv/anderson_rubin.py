"""Tests that hold however weak the instruments are, with clustered errors."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from spillpanel.errors import SpillpanelError
from spillpanel.estimation.groups import Groups
from spillpanel.estimation.iv.instruments import Instruments
from spillpanel.estimation.iv.solver import LinearFit
from spillpanel.estimation.linear import inverse_norms, whitener

MOST_MOMENTS = 5000
_GRID_POINTS = 121
_CLEAR_PIVOT = 1e-6
_STARTS = 4
_MOST_STEPS = 200
_LONGEST_STEP = 0.5
_SETTLED = 1e-13


class AndersonRubin:
    """The statistic ``g' cov(g)^-1 g`` for the moments ``g`` of ``residuals - shift @ regressors``.

    It does not change with the residuals' scale, so a hypothesis is a subspace of combinations of
    the variables, and infinite coefficients are points like any other.
    """

    def __init__(
        self, instruments: Instruments, fit: LinearFit, groups: Groups, inflation: float
    ) -> None:
        root = whitener(instruments.gram())
        self.rank = len(root)
        size = len(fit.params) + 1
        if self.rank >= groups.size or self.rank * size > MOST_MOMENTS:
            raise SpillpanelError(
                f"The Anderson-Rubin test has {self.rank:,} instruments here. It needs fewer than "
                f"the {groups.size:,} units or groups, and at most {MOST_MOMENTS // size:,} with "
                "this many regressors. Fit with instruments='levels', or with fewer regressors."
            )
        variables = np.vstack([fit.residuals, fit.regressors])
        self._gram = variables @ variables.T
        scores = np.vstack([root @ instruments.sums(v, groups) for v in variables])
        self._moments = scores.sum(axis=1).reshape(size, self.rank)
        self._products = inflation * (scores @ scores.T).reshape(size, self.rank, size, self.rank)

    def statistic(self, matrix: np.ndarray, shifts: np.ndarray) -> float:
        """The least value among all shifts of the coefficients with ``matrix @ shift = shifts``."""
        scale = inverse_norms(np.diag(self._gram))
        constraints = np.column_stack([shifts, matrix]) * scale
        constraints /= np.linalg.norm(constraints, axis=1, keepdims=True)
        return self._least(linalg.null_space(constraints).T * scale)

    def accepted(self, position: int, spread: float, critical: float) -> list[tuple[float, float]]:
        """The intervals of one coefficient's shift in which the statistic is below ``critical``."""
        row = np.eye(len(self._gram) - 1)[[position]]

        def excess(angle: float) -> float:
            shift = np.array([spread * np.sin(angle)])
            return self.statistic(np.cos(angle) * row, shift) - critical

        found = {angle: excess(angle) for angle in np.linspace(-np.pi, np.pi, _GRID_POINTS) / 2}
        grid = list(found)
        # A narrow interval, or a narrow gap, may lie between two grid points.
        for low, middle, high in zip(grid, grid[1:], grid[2:], strict=False):
            sign = np.sign(found[middle])
            if sign * found[middle] < min(sign * found[low], sign * found[high]):
                best = optimize.minimize_scalar(
                    lambda angle, sign=sign: sign * excess(angle), bounds=(low, high)
                )
                found[best.x] = sign * best.fun
        ends = [
            float(spread * np.tan(optimize.brentq(excess, low, high, xtol=1e-10)))
            for low, high in pairwise(sorted(found))
            if (found[low] < 0) != (found[high] < 0)
        ]
        if found[grid[0]] < 0:
            ends.insert(0, -np.inf)
        if found[grid[-1]] < 0:
            ends.append(np.inf)
        return list(zip(ends[::2], ends[1::2], strict=True))

    def _least(self, span: np.ndarray) -> float:
        span = whitener(span @ self._gram @ span.T) @ span
        moments = span @ self._moments
        products = np.tensordot(span, np.tensordot(span, self._products, (1, 2)), (1, 1))
        surface = _Surface(moments, products)
        # The surface may have several dips. The starts are its flat points under equal variances.
        starts = np.linalg.eigh(moments @ moments.T)[1].T[:_STARTS]
        return min(surface.descend(start) for start in starts)


class _Point(NamedTuple):
    value: float
    slope: np.ndarray
    curvature: np.ndarray


class _Surface:
    """The statistic as a function of the variables' weights, whose length does not matter.

    ``products[a, b]`` is the covariance of ``moments[a]`` and ``moments[b]``.
    """

    def __init__(self, moments: np.ndarray, products: np.ndarray) -> None:
        self._moments = moments
        self._products = np.ascontiguousarray(products + products.transpose(0, 1, 3, 2)) / 2

    def descend(self, weights: np.ndarray) -> float:
        """The bottom of the nearest dip, by Newton's method on the sphere."""
        point = self._at(weights)
        identity = np.eye(len(weights))
        for _ in range(_MOST_STEPS):
            across = identity - np.outer(weights, weights)
            bends, axes = np.linalg.eigh(across @ point.curvature @ across)
            # With the bends' sizes alone, the step leads away from a saddle too.
            sizes = np.abs(bends) + _SETTLED * (1 + point.value)
            step = -across @ axes @ (point.slope @ axes / sizes)
            step /= max(np.sqrt(step @ step) / _LONGEST_STEP, 1.0)
            while -point.slope @ step > _SETTLED * (1 + point.value):
                moved = (weights + step) / np.sqrt(1 + step @ step)
                reached = self._at(moved)
                if reached.value < point.value:
                    break
                step /= 2
            else:
                break
            weights = moved
            point = reached
        return point.value

    def _at(self, weights: np.ndarray) -> _Point:
        count, rank = self._moments.shape
        half = (weights @ self._products.reshape(count, -1)).reshape(count, rank, rank)
        root = _whitener((weights @ half.reshape(count, -1)).reshape(rank, rank))
        whitened = root @ (weights @ self._moments)
        solved = whitened @ root
        pull = half @ solved
        moves = (self._moments - 2 * pull) @ root.T
        return _Point(
            float(whitened @ whitened),
            2 * (self._moments - pull) @ solved,
            2 * (moves @ moves.T - self._products @ solved @ solved),
        )


def _whitener(cov: np.ndarray) -> np.ndarray:
    """`whitener`, by the quicker Cholesky factor unless ``cov`` is nearly singular."""
    factor, failed = linalg.lapack.dpotrf(cov, lower=True)
    if failed or (factor.diagonal() ** 2 <= _CLEAR_PIVOT * cov.diagonal()).any():
        return whitener(cov)
    return linalg.lapack.dtrtri(factor, lower=True)[0]
