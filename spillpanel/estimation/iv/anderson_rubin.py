"""Tests that hold however weak the instruments are, with clustered errors."""

from itertools import pairwise

import numpy as np
from scipy import linalg, optimize

from spillpanel.errors import SpillpanelError
from spillpanel.estimation.groups import Groups
from spillpanel.estimation.iv.instruments import Instruments
from spillpanel.estimation.iv.solver import LinearFit
from spillpanel.estimation.linear import inverse_norms, whitener

MOST_MOMENTS = 5000
_GRID_POINTS = 121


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

        def value_and_slope(weights: np.ndarray) -> tuple[float, np.ndarray]:
            half = np.tensordot(weights, products, (0, 1))
            root = whitener(np.tensordot(weights, half, 1))
            solved = root.T @ (root @ (weights @ moments))
            return weights @ moments @ solved, 2 * (moments @ solved - half @ solved @ solved)

        # The surface may have several dips. These starts are its best points under equal variances.
        starts = np.linalg.eigh(moments @ moments.T)[1].T[:2]
        if len(span) == 1:
            return float(value_and_slope(starts[0])[0])
        return float(min(optimize.minimize(value_and_slope, s, jac=True).fun for s in starts))
