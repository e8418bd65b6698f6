"""Covariances between different rows of one cell, from sums that take time linear in the rows.

A cell's *sums* are the products pp, pq and qq over its pairs of rows, and the number of pairs.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spillpanel.estimation.groups import group_sums
from spillpanel.estimation.linear import whitener


def cell_sums(changes: np.ndarray, cell: np.ndarray, n_cells: int) -> np.ndarray:
    totals = group_sums(changes, cell, n_cells)
    sums = np.empty((4, n_cells))
    for out, first, second in zip(sums, (0, 0, 1), (0, 1, 1), strict=False):
        own = np.bincount(cell, changes[first] * changes[second], n_cells)
        # De Jonghe and Lewis (2026) sum over pairs: all products less a row's own, halved.
        out[:] = (totals[first] * totals[second] - own) / 2
    counts = np.bincount(cell, minlength=n_cells).astype(float)
    sums[3] = counts * (counts - 1) / 2
    return sums


@dataclass(frozen=True)
class PairMoments:
    """The clusters' sums, in a form that adds up: their total, outer products and number."""

    total: np.ndarray
    outer: np.ndarray
    clusters: int

    @classmethod
    def of(cls, sums: np.ndarray) -> PairMoments:
        return cls(sums.sum(axis=1), sums @ sums.T, int(np.count_nonzero(sums[3])))

    def __add__(self, other: PairMoments) -> PairMoments:
        clusters = self.clusters + other.clusters
        return PairMoments(self.total + other.total, self.outer + other.outer, clusters)

    @property
    def pairs(self) -> float:
        return float(self.total[3])

    @property
    def effective_clusters(self) -> float:
        """The number of equal clusters that would be as informative."""
        return float(self.pairs**2 / self.outer[3, 3])

    @property
    def mean(self) -> np.ndarray:
        return self.total[:3] / self.pairs

    @property
    def matrix(self) -> np.ndarray:
        return self.mean[[[0, 1], [1, 2]]]

    @property
    def cov(self) -> np.ndarray:
        """The covariance of ``mean``."""
        centring = np.column_stack([np.eye(3), -self.mean]) / self.pairs
        return centring @ self.outer @ centring.T

    def rank_one(self) -> tuple[float, np.ndarray]:
        """The least squared distance to any ``v v'``, in ``cov``'s metric, and that v's direction.

        Both are NaN if there are too few clusters for the metric.
        """
        root = whitener(self.cov) if self.clusters > 3 else np.empty((0, 3))
        if len(root) < 3:
            return np.nan, np.full(2, np.nan)
        ratio = float(self.cov[2, 2] / self.cov[0, 0]) ** 0.25
        target = root @ self.mean
        root = root * [1, ratio, ratio**2]
        # With v = (1, x), the gain from fitting is P(x)^2 / Q(x), whose turning points solve this.
        gain = np.polynomial.Polynomial(root.T @ target)
        length = np.polynomial.Polynomial(np.add.reduce([np.convolve(row, row) for row in root]))
        turning = (2 * gain.deriv() * length - gain * length.deriv()).cutdeg(4).roots().real
        directions = np.vstack([np.column_stack([np.ones(len(turning)), turning]), [0.0, 1.0]])
        shapes = directions[:, [0, 0, 1]] * directions[:, [0, 1, 1]] @ root.T
        sizes = np.maximum(shapes @ target, 0) / (shapes**2).sum(axis=1)
        distances = ((target - sizes[:, None] * shapes) ** 2).sum(axis=1)
        return float(distances.min()), directions[distances.argmin()] * [1, ratio]
