"""Instrumental variables on panels laid out as variables by periods by units."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from spillpanel.estimation.linear import inverse_norms, whitener

_ENTRIES_PER_BATCH = 2_000_000
# Below this share of the largest, a singular value of one unit's scaled columns counts as zero.
_UNIT_TOLERANCE = 1e-9


def cross(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The sums of products of two stacks of variables."""
    return left.reshape(len(left), -1) @ right.reshape(len(right), -1).T


class PooledMoments:
    """The moments of ``instruments``, in a basis that is orthonormal and drops redundant ones."""

    def __init__(self, instruments: np.ndarray, outcome: np.ndarray, regressors: np.ndarray):
        self._instruments, self._outcome, self._regressors = instruments, outcome, regressors
        self._root = whitener(cross(instruments, instruments))
        self.rank = len(self._root)
        self._jacobian = self._root @ cross(instruments, regressors)
        self._target = self._root @ cross(instruments, outcome[None])[:, 0]

    def explained(self) -> np.ndarray:
        """The Gram matrix of the regressors' fitted values."""
        return self._jacobian.T @ self._jacobian

    def solve(self, weight_root: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients, and the matrix that maps moments to them. No weight gives 2SLS."""
        root = np.eye(self.rank) if weight_root is None else weight_root
        weighted = root @ self._jacobian
        scale = inverse_norms(np.sum(weighted**2, axis=0))
        influence = scale[:, None] * np.linalg.pinv(weighted * scale) @ root
        return influence @ self._target, influence

    def residuals(self, params: np.ndarray) -> np.ndarray:
        return self._outcome - np.tensordot(params, self._regressors, 1)

    def scores(self, residuals: np.ndarray) -> np.ndarray:
        """Moments by units."""
        return self._root @ np.einsum("qtn,tn->qn", self._instruments, residuals)

    def strength(self, positions: Sequence[int]) -> list[float]:
        """Some regressors' conditional F, clustered by unit, as `first_stage` defines it."""
        influence, found = self.solve()[1], []
        directions = influence @ influence.T
        scaled = self._jacobian * inverse_norms(np.sum(self._jacobian**2, axis=0))
        for at in positions:
            # This row of the influence is the fit of the regressor's residual on the others.
            noise = np.tensordot(directions[at], self._regressors, 1)
            noise -= np.tensordot(influence[at] @ self._root, self._instruments, 1)
            basis = np.linalg.qr(np.delete(scaled, at, axis=1), mode="complete")[0]
            spread = np.sum((basis[:, len(directions) - 1 :].T @ self.scores(noise)) ** 2)
            found.append(float(directions[at, at] / spread) if spread > 0 else np.inf)
        return found


def unit_by_unit(
    instruments: np.ndarray, outcome: np.ndarray, regressors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's own 2SLS coefficients, and the number of them that its data identify.

    The slope of a regressor that is constant for a unit is 0.
    """
    count, periods, units = instruments.shape
    params, ranks = np.empty((units, len(regressors))), np.empty(units, dtype=np.intp)
    width = max(_ENTRIES_PER_BATCH // (count * periods), 1)
    for start in range(0, units, width):
        batch = slice(start, start + width)
        basis, singular, _ = np.linalg.svd(_scaled(instruments[:, :, batch])[0], False)
        basis = (basis * (singular > _UNIT_TOLERANCE * singular[:, :1])[:, None]).swapaxes(1, 2)
        columns, scale = _scaled(regressors[:, :, batch])
        left, singular, right = np.linalg.svd(basis @ columns, False)
        kept = singular > _UNIT_TOLERANCE
        target = np.einsum("nqk,nq->nk", left, np.einsum("nqt,tn->nq", basis, outcome[:, batch]))
        target = np.divide(target, singular, out=np.zeros_like(target), where=kept)
        params[batch] = np.einsum("nkj,nk->nj", right, target) * scale
        ranks[batch] = kept.sum(axis=1)
    return params, ranks


def _scaled(panels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Units by periods by variables, with columns of length 1, and the factors that gave that."""
    scale = inverse_norms(np.einsum("vtn,vtn->nv", panels, panels))
    return panels.T * scale[:, None], scale
