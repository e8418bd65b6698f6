"""The 2 x 2 matrix that makes two covariance matrices diagonal at once, and its covariance."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.linalg import block_diag

from spillpanel.errors import SpillpanelError
from spillpanel.models.relationship_shocks.pair_moments import PairMoments

_ROUNDING = 1e-10
_POOL = "Pool more periods, or use a larger sample."
TEXTBOOK = np.array([[1.0, -1.0], [1.0, 1.0]])


@dataclass(frozen=True)
class Impact:
    """The shocks' covariances are ``signs`` within banks and ``variances`` within firms."""

    matrix: np.ndarray
    signs: np.ndarray
    variances: np.ndarray

    @property
    def params(self) -> np.ndarray:
        return np.append(self.matrix.T, self.variances)

    def relabellings(self) -> list[Impact]:
        """The eight orders and signs of the columns, which fit equally well."""
        return [
            Impact(self.matrix[:, order] * flips, self.signs[order], self.variances[order])
            for order, flips in product(([0, 1], [1, 0]), product([1, -1], repeat=2))
        ]

    def covariance(self, within_bank: PairMoments, within_firm: PairMoments) -> np.ndarray:
        slopes = [np.array([[2 * a, 0], [b, a], [0, 2 * b]]) for a, b in self.matrix.T]
        squares = self.matrix[[0, 0, 1]] * self.matrix[[0, 1, 1]]
        top, bottom = (
            np.hstack([weights[0] * slopes[0], weights[1] * slopes[1]])
            for weights in (self.signs, self.variances)
        )
        jacobian = np.block([[top, np.zeros((3, 2))], [bottom, squares]])
        # Price and quantity may differ in size by many orders.
        rows = np.tile(1 / np.abs(squares).sum(axis=1).clip(1e-300), 2)
        inverse = np.linalg.solve(jacobian * rows[:, None], np.diag(rows))
        return inverse @ block_diag(within_bank.cov, within_firm.cov) @ inverse.T


def diagonalise(within_bank: np.ndarray, within_firm: np.ndarray, spread: np.ndarray) -> Impact:
    """``spread`` is the two variables' standard deviations. The columns are not yet labelled."""
    bank, firm = (matrix / np.outer(spread, spread) for matrix in (within_bank, within_firm))
    for side, matrix in (("bank", bank), ("firm", firm)):
        sizes = np.abs(np.linalg.eigvalsh(matrix))
        if sizes.min() <= _ROUNDING * max(sizes.max(), 1e-3):
            raise SpillpanelError(
                f"The within-{side} covariance of price and quantity is singular, so the two "
                f"shocks cannot be told apart. Check that neither change is absorbed. {_POOL}"
            )
    values, vectors = np.linalg.eig(bank @ np.linalg.inv(firm))
    if abs(values[0] - values[1]) <= 1e3 * _ROUNDING * np.abs(values).max():
        raise SpillpanelError(
            "The two eigenvalues are equal: the within-bank and within-firm covariances are "
            f"proportional, so any pair of curves fits them. {_POOL}"
        )
    if np.iscomplexobj(values) and values.imag.any():
        raise SpillpanelError(
            "The eigenvalues are complex: no pair of demand and supply curves fits the within-bank "
            f"and within-firm covariances of this sample. {_POOL}"
        )
    inverse = np.linalg.inv(vectors.real)
    in_bank, in_firm = (np.diag(inverse @ matrix @ inverse.T) for matrix in (bank, firm))
    matrix = spread[:, None] * vectors.real * np.sqrt(np.abs(in_bank))
    return Impact(matrix, np.sign(in_bank), in_firm / np.abs(in_bank))


def label(impact: Impact, rule: str | np.ndarray, spread: np.ndarray) -> Impact:
    """The labelling nearest to a target: demand in the first column, and supply in the second."""
    candidates, weights = impact.relabellings(), np.ones((2, 1))
    target = spread[:, None] * TEXTBOOK if isinstance(rule, str) else rule
    if isinstance(rule, str) and rule != "paper":
        weights = 1 / spread[:, None]
    if isinstance(rule, str) and rule == "variance-ratio":
        candidates = [c for c in candidates if np.diff(c.variances * c.signs) < 0]
    return min(candidates, key=lambda c: float(np.linalg.norm((c.matrix - target) * weights)))
