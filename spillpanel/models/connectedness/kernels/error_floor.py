"""A lower bound on the cross-validated error of the elastic net, for small penalties.

In a long sample the error rises too little along a path for the early stop, though most of the work
lies in the path's tail, where nearly every regressor is active. But there the solution is close to
least squares, whose error is known.

With G the training covariances, b0 the least-squares solution and s a vector within [-1, 1], the
elastic net's optimality conditions give ``b - b0 = -inv(G) (lasso s + ridge b)`` and
``b' G b <= b0' G b0``. The held-out error E is convex. With g its gradient at b0 and
``u = inv(G) g``, therefore

    E(b) >= E(b0) - lasso sum(|u|) - ridge sqrt(u' inv(G) u  b0' G b0).
"""

from typing import NamedTuple

import numpy as np

from spillpanel.estimation.linear import whitener

# Both keep rounding far smaller than the gap that rules a penalty out.
_MOST_INFLATION = 1e6
_MARGIN = 1e-6


class ErrorFloor(NamedTuple):
    """The bound's three terms, with an entry for each outcome."""

    least_squares: np.ndarray
    per_lasso: np.ndarray
    per_ridge: np.ndarray

    def at(self, outcome: int, lassos: np.ndarray, ridges: np.ndarray) -> np.ndarray:
        """The error is at least this. It rises as the penalties fall."""
        gain = lassos * self.per_lasso[outcome] + ridges * self.per_ridge[outcome]
        return (1 - _MARGIN) * self.least_squares[outcome] - (1 + _MARGIN) * gain


def error_floor(covariances: np.ndarray, held: np.ndarray, weights: np.ndarray) -> ErrorFloor:
    """The bound on the folds' weighted sums of squares. A collinear fold counts as zero.

    Both arrays have a table for each fold, and in it a row for each regressor and then each
    outcome: its training covariances with the regressors, and its held-out values.
    """
    k = covariances.shape[2]
    terms = np.zeros((3, covariances.shape[1] - k))
    for moments, values, weight in zip(covariances, held, weights, strict=True):
        root = whitener(moments[:k])
        inverse = root.T @ root
        if len(root) < k or (np.diag(inverse) * np.diag(moments)).max() > _MOST_INFLATION:
            continue
        slopes = moments[k:] @ inverse
        misses = values[k:] - slopes @ values[:k]
        pull = 2 * misses @ values[:k].T @ inverse
        reach = np.linalg.norm(pull @ root.T, axis=1) * np.linalg.norm(moments[k:] @ root.T, axis=1)
        terms += weight * np.array([np.sum(misses**2, axis=1), np.abs(pull).sum(axis=1), reach])
    return ErrorFloor(*terms)
