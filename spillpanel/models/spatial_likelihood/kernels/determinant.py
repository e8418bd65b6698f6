"""``ln|I - cW|`` as a function of c, cheap enough for a search and exact where that ends."""

from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from scipy import linalg

from spillpanel.models.spatial_likelihood.kernels.weights import (
    Route,
    Weights,
    sign_vectors,
)

_FIRST_TERMS = 16
_MOST_TERMS = 3000
_MOST_PATHS = 30_000_000
# The search ends once it stays this near the last exact value, in units of the stable range.
_SETTLED = 3e-6


class FromEigenvalues:
    """Ord (1975). It is exact everywhere."""

    def __init__(self, eigenvalues: np.ndarray) -> None:
        self._eigenvalues = eigenvalues

    def __call__(self, coefficients: Any) -> Any:
        return np.log(np.abs(1 - np.multiply.outer(coefficients, self._eigenvalues))).sum(axis=-1)

    def slope(self, coefficient: float) -> float:
        return float(-np.sum(self._eigenvalues / (1 - coefficient * self._eigenvalues)).real)

    def refine(self, coefficient: float) -> bool:
        return False


class FromSeries:
    """``-sum c^k tr(W^k) / k``, corrected to the exact value and slope where the route has them.

    The largest eigenvalue's part is taken out of the series, so that the edge stays a barrier.
    """

    def __init__(self, weights: Weights) -> None:
        self._weights = weights
        self._scaled = weights.matrix / weights.radius
        self._signs = self._powers = sign_vectors(weights.size)
        self._traces: list[float] = []
        self._extend(_FIRST_TERMS)
        self._correction = Polynomial([0.0])
        self._anchor: tuple[float, float] | None = None

    def __call__(self, coefficients: Any) -> Any:
        return self._uncorrected(coefficients) + self._correction(coefficients)

    def slope(self, coefficient: float) -> float:
        return self._uncorrected_slope(coefficient) + float(self._correction.deriv()(coefficient))

    def refine(self, coefficient: float) -> bool:
        """Make the function right around a ``coefficient``. False if it was already."""
        weights = self._weights
        size = max(abs(coefficient) * weights.radius, 0.01)
        iterated = weights.route is Route.ITERATED
        needed = int(np.log(1e-9 if iterated else 1e-2) / np.log(size))
        needed = min(needed, _MOST_TERMS if iterated else _MOST_TERMS // 10)
        if needed > len(self._traces):
            self._extend(min(needed + needed // 4, 4 * len(self._traces)))
            self._correction = Polynomial([0.0])
            self._anchor = None
            return True
        if iterated:
            return False
        if self._anchor and abs(coefficient - self._anchor[0]) * weights.radius < _SETTLED:
            return False
        value, slope = self._exact(coefficient)
        gap = slope - self._uncorrected_slope(coefficient)
        bend = (gap - self._anchor[1]) / (coefficient - self._anchor[0]) if self._anchor else 0.0
        around = Polynomial([value - self._uncorrected(coefficient), gap, bend / 2])
        self._correction = around(Polynomial([-coefficient, 1.0]))
        self._anchor = coefficient, gap
        return True

    def _uncorrected(self, coefficients: Any) -> Any:
        scaled = coefficients * self._weights.radius
        return np.log1p(-scaled) - np.power.outer(scaled, self._orders) @ self._terms

    def _uncorrected_slope(self, coefficient: float) -> float:
        scaled = coefficient * self._weights.radius
        series = scaled ** (self._orders - 1) @ (self._terms * self._orders)
        return float(-self._weights.radius * (1 / (1 - scaled) + series))

    def _exact(self, coefficient: float) -> tuple[float, float]:
        weights = self._weights
        if weights.route is Route.FACTORED:
            return weights.log_det_and_slope(coefficient)
        matrix = weights.filter(coefficient).toarray()
        slope = -weights.matrix.multiply(linalg.inv(matrix, check_finite=False).T).sum()
        return float(np.linalg.slogdet(matrix)[1]), float(slope)

    def _extend(self, count: int) -> None:
        """Barry and Pace (1999): estimate each trace from sign vectors, but know the first."""
        first = not self._traces
        for _ in range(count - len(self._traces)):
            self._powers = self._scaled @ self._powers
            self._traces.append(np.vdot(self._signs, self._powers) / self._signs.shape[1])
        if first:
            matrix = self._scaled
            exact = [0.0, matrix.multiply(matrix.T).sum()]
            if np.diff(matrix.indptr).take(matrix.indices).sum(dtype=float) <= _MOST_PATHS:
                square = matrix @ matrix
                exact += [square.multiply(matrix.T).sum(), square.multiply(square.T).sum()]
            self._traces[: len(exact)] = exact
        self._orders = np.arange(1, count + 1)
        self._terms = (np.array(self._traces) - 1) / self._orders


def log_determinant(weights: Weights) -> FromEigenvalues | FromSeries:
    eigenvalues = weights.eigenvalues
    return FromSeries(weights) if eigenvalues is None else FromEigenvalues(eigenvalues)
