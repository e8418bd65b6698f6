"""The 2 x 2 matrix that makes two covariance matrices diagonal at once, and its covariance."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from spillpanel.errors import SpillpanelError, check_choice
from spillpanel.models.relationship_shocks.pair_moments import PairMoments

_ROUNDING = 1e-10
_POOL = "Pool more periods, or use a larger sample."
SHOCKS = ["demand", "supply"]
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

    def gap_z(self, cov: np.ndarray) -> float:
        """The gap between the eigenvalues over its error, given the parameters' covariance."""
        contrast = self.signs * [1, -1]
        variance = contrast @ cov[4:, 4:] @ contrast
        return float(contrast @ self.variances / np.sqrt(variance)) if variance > 0 else np.nan

    def relabellings(self) -> list[Impact]:
        """The eight orders and signs of the columns, which fit equally well."""
        return [
            Impact(self.matrix[:, order] * flips, self.signs[order], self.variances[order])
            for order, flips in product(([0, 1], [1, 0]), product([1, -1], repeat=2))
        ]

    def covariance(self, within_bank: PairMoments, within_firm: PairMoments) -> np.ndarray:
        # De Jonghe and Lewis (2026): the delta method, from the six moments to the parameters.
        slopes = [np.array([[2 * a, 0], [b, a], [0, 2 * b]]) for a, b in self.matrix.T]
        squares = self.matrix[[0, 0, 1]] * self.matrix[[0, 1, 1]]
        top = np.hstack(slopes) * self.signs.repeat(2)
        bottom = np.hstack(slopes) * self.variances.repeat(2)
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
    # De Jonghe and Lewis (2026): the impacts are the eigenvectors of one covariance over the other.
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


def read_labelling(labelling: Any) -> str | np.ndarray:
    if isinstance(labelling, str):
        check_choice("labelling=", labelling, ["paper", "unit-free", "variance-ratio"])
        return labelling
    try:
        target = np.asarray(labelling, dtype=float).copy()
    except (TypeError, ValueError):
        target = np.empty(0)
    if target.shape != (2, 2) or not np.isfinite(target).all() or not target.any():
        raise SpillpanelError(
            "A target for labelling= must be a 2 x 2 matrix of numbers: price and quantity by "
            "demand and supply, like result.impact."
        )
    return target


def label(impact: Impact, rule: str | np.ndarray, spread: np.ndarray) -> Impact:
    """The labelling nearest to a target: demand in the first column, and supply in the second."""
    candidates = impact.relabellings()
    if not isinstance(rule, str):
        return min(candidates, key=lambda c: float(np.linalg.norm(c.matrix - rule)))
    target = spread[:, None] * TEXTBOOK
    weights = 1.0 if rule == "paper" else 1 / spread[:, None]
    if rule == "variance-ratio":
        candidates = [c for c in candidates if np.diff(c.variances * c.signs) < 0]
    return min(candidates, key=lambda c: float(np.linalg.norm((c.matrix - target) * weights)))
