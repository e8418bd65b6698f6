"""The score bootstrap of a Wald test, with the null imposed (Kline and Santos, 2012)."""

import numpy as np

from spillpanel.estimation.groups import Groups
from spillpanel.estimation.iv.solver import LinearFit
from spillpanel.estimation.linear import whitener

# Signs alone give too few distinct draws among this many groups or fewer (Webb, 2023).
_SIX_POINTS_UP_TO = 12
_SIX_POINTS = np.outer([-1, 1], np.sqrt([0.5, 1, 1.5])).ravel()


class ScoreBootstrap:
    """Wald statistics of ``matrix @ params = values`` under reweighted scores of the groups.

    Each draw has its own estimate and clustered covariance, yet touches no row of the data.
    """

    def __init__(
        self, fit: LinearFit, groups: Groups, matrix: np.ndarray, values: np.ndarray
    ) -> None:
        instruments = fit.instruments
        metric = fit.influence @ instruments.gram() @ fit.influence.T
        root = whitener(matrix @ metric @ matrix.T)
        self._matrix = root @ matrix
        to_null = metric @ self._matrix.T @ root @ (matrix @ fit.params - values)
        restricted = fit.residuals + to_null @ fit.regressors
        self._scores = fit.influence @ instruments.sums(restricted, groups)
        tested = instruments.combine(self._matrix @ fit.influence)
        self._slopes = np.stack([tested.sums(x, groups) for x in fit.regressors])
        self.n_groups = groups.size

    def observed(self) -> float:
        return float(self._wald(np.ones((1, self.n_groups)))[0])

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        points = _SIX_POINTS if self.n_groups <= _SIX_POINTS_UP_TO else np.array([-1.0, 1.0])
        return self._wald(rng.choice(points, (count, self.n_groups)))

    def _wald(self, weights: np.ndarray) -> np.ndarray:
        shifts = weights @ self._scores.T
        scores = weights[:, None, :] * (self._matrix @ self._scores)
        scores -= np.tensordot(shifts, self._slopes, 1)
        gaps = shifts @ self._matrix.T
        precision = np.linalg.pinv(scores @ scores.swapaxes(1, 2), hermitian=True)
        return np.einsum("dq,dqr,dr->d", gaps, precision, gaps)
