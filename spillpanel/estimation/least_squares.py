"""Least squares and two-stage least squares on a cross-section, with absorbed effects."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np
from scipy import linalg, optimize

from spillpanel.estimation.effects.absorbed import fit_effects
from spillpanel.estimation.effects.helmert import chunks
from spillpanel.estimation.groups import coarsen, compact, demean, sums_of_squares
from spillpanel.estimation.iv.first_stage import conditional_directions
from spillpanel.estimation.linear import inverse_norms, orthonormalizer, whitener

# What is left of a variable is rounding error below these shares of its size.
_SHARE_OF_LEVEL, _SHARE_OF_SPREAD = 1e-13, 1e-8
_UNRELATED = 1e-8
Exposure = Callable[[np.ndarray, np.ndarray], np.ndarray]


def absorb(values: np.ndarray, factors: Sequence[np.ndarray]) -> np.ndarray:
    """Remove the mean and any fixed effects, in place. What they absorb becomes exact zeros."""
    rounding = _SHARE_OF_LEVEL**2 * sums_of_squares(values)
    values -= values.mean(axis=1, keepdims=True)
    if factors:
        rounding += _SHARE_OF_SPREAD**2 * sums_of_squares(values)
    if len(factors) == 1:
        demean(values, factors[0])
    elif factors:
        ordered = sorted(factors, key=lambda codes: -codes.max())
        for variable in values:
            variable[:] = fit_effects(variable, ordered)[1]
    values[sums_of_squares(values) <= rounding] = 0.0
    return values


class TwoStage:
    """A regression seen through its instruments. With the regressors as those, least squares."""

    def __init__(
        self, instruments: np.ndarray, regressors: np.ndarray, outcome: np.ndarray
    ) -> None:
        self.instruments, self.regressors, self.outcome = instruments, regressors, outcome
        pieces = (instruments[:, chunk] for chunk in chunks(len(outcome)))
        self._root = orthonormalizer(instruments @ instruments.T, pieces)
        self.rank = len(self._root)
        self._loadings = self._root @ (instruments @ regressors.T)
        self._target = self._root @ (instruments @ outcome)
        scale = inverse_norms(sums_of_squares(regressors))
        self._left, singular, right = np.linalg.svd(self._loadings * scale, full_matrices=False)
        self.identified = self.rank >= len(scale) and singular[-1] > _UNRELATED * singular[0]
        # Coefficients are `_spread` times a vector whose squared distance is the criterion.
        self._spread = scale[:, None] * right.T * inverse_norms(singular**2)

    def params(self, limits: tuple[np.ndarray, np.ndarray] | None = None) -> np.ndarray:
        """The estimate, subject to ``limits[0] @ params <= limits[1]``."""
        free = self._spread @ (self._left.T @ self._target)
        if limits is None or (limits[0] @ free <= limits[1]).all():
            return free
        # The shortest move back inside is a problem in non-negative least squares.
        slopes, excess = -limits[0] @ self._spread, limits[0] @ free - limits[1]
        lengths = np.linalg.norm(slopes, axis=1)
        size = (excess / lengths).max()
        system = np.vstack([slopes.T, excess / size]) / lengths
        last = np.eye(len(system))[-1]
        gap = system @ optimize.nnls(system, last)[0] - last
        return free - size * self._spread @ gap[:-1] / gap[-1]

    def residuals(self, params: np.ndarray) -> np.ndarray:
        return self.outcome - params @ self.regressors

    def influence(self) -> np.ndarray:
        """For each row, what its error adds to each coefficient."""
        return (self._spread @ self._left.T @ self._root) @ self.instruments

    def fitted(self, chosen: np.ndarray) -> np.ndarray:
        """The chosen regressors' values as the instruments predict them."""
        return (self._loadings.T[chosen] @ self._root) @ self.instruments

    def strength(
        self, chosen: np.ndarray, groups: np.ndarray | None, exposure: Exposure | None = None
    ) -> np.ndarray:
        """The chosen regressors' conditional F, as in `first_stage`.

        Regressors that are means of other rows' outcomes share those rows' errors, which the usual
        F overlooks. ``exposure(weights, instruments)`` then says how each row's error enters the
        products of the instruments with that combination of regressors. The lower F counts.
        """
        inverse, fits, unused = conditional_directions(self._root, self._loadings)
        errors, found = self.residuals(self.params()), []
        for at in np.flatnonzero(chosen):
            free = unused[at] @ self.instruments
            scores = [free * (inverse[at] @ self.regressors - fits[at] @ self.instruments)]
            scores += [] if exposure is None else [exposure(inverse[at], free) * errors]
            noise = max(sums_of_squares(coarsen(part, groups)).sum() for part in scores)
            found.append(inverse[at, at] / noise if noise > 0 else np.inf)
        return np.array(found)

    def hansen(self, groups: np.ndarray | None) -> float | None:
        """The J statistic of efficient GMM on these instruments; None if its weight is singular."""
        scores = coarsen(self.instruments * self.residuals(self.params()), groups)
        root = whitener(self._root @ (scores @ scores.T) @ self._root.T)
        if len(root) < self.rank or scores.shape[1] <= self.rank:
            return None
        return float(
            np.sum((linalg.null_space((root @ self._left).T).T @ root @ self._target) ** 2)
        )


def with_intercept(
    slopes: np.ndarray, influence: np.ndarray, means: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Put the intercept before a fit on centred data. ``means`` start with the outcome's."""
    own = 1 / influence.shape[1] - means[1:] @ influence
    return np.append(means[0] - means[1:] @ slopes, slopes), np.vstack([own, influence])


def clustered_covariance(scores: np.ndarray, clusterings: Sequence[np.ndarray]) -> np.ndarray:
    """The covariance of the scores' sum: robust, or clustered in any number of ways.

    Several ways add and subtract their intersections (Cameron, Gelbach and Miller, 2011).
    """
    if not clusterings:
        return scores @ scores.T
    total = np.zeros((len(scores), len(scores)))
    for count in range(1, len(clusterings) + 1):
        for codes, *others in combinations(clusterings, count):
            for other in others:
                size = int(other.max()) + 1
                codes = compact(codes * size + other, (int(codes.max()) + 1) * size)[0]
            sums = coarsen(scores, codes)
            total -= (-1) ** count * (sums @ sums.T)
    return total
