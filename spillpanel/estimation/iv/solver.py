"""The one solver: least squares, two-stage least squares and GMM, with Hansen's J."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.linalg import block_diag

from spillpanel.errors import SpillpanelError
from spillpanel.estimation.groups import Groups, chunks, cross_products, sums_of_squares
from spillpanel.estimation.iv.instruments import Instruments, Products, Scores
from spillpanel.estimation.linear import inverse_norms, orthonormalizer, whitener
from spillpanel.progress import progress_bar

# Instruments and regressors whose smallest canonical correlation is below this are unrelated.
_UNRELATED = 1e-9
_SETTLED = 1e-10
MOST_ROUNDS = 1000


class UnidentifiedError(SpillpanelError):
    """A model catches this where it can name the cause more closely."""


class Limits(NamedTuple):
    """The constraints ``matrix @ params <= bounds``."""

    matrix: np.ndarray
    bounds: np.ndarray


@dataclass(frozen=True)
class LinearFit:
    """``influence`` turns moments into coefficients: params - truth = influence @ Z'errors."""

    params: np.ndarray
    influence: np.ndarray
    moment_scores: Scores
    regressors: np.ndarray
    overidentified: bool

    @property
    def residuals(self) -> np.ndarray:
        return self.moment_scores.residuals

    @property
    def instruments(self) -> Instruments:
        return self.moment_scores.instruments

    def scores(self, groups: Groups) -> np.ndarray:
        """What each group's errors add to each coefficient."""
        return self.moment_scores(groups, self.influence)

    def with_intercept(self, means: np.ndarray, constant: np.ndarray) -> LinearFit:
        """This fit on centred data, intercept first. ``means`` start with the outcome's."""
        influence = block_diag(1 / (constant @ constant), self.influence)
        influence[0, 1:] = -means[1:] @ self.influence
        regressors = np.outer([1, *means[1:]], constant)
        regressors[1:] += self.regressors
        instruments = Instruments.dense(np.vstack([constant, self.instruments.blocks[0].values]))
        params = np.append(means[0] - means[1:] @ self.params, self.params)
        scores = Scores(instruments, self.residuals)
        return LinearFit(params, influence, scores, regressors, self.overidentified)


class SecondStep(NamedTuple):
    """Efficient GMM. The scores of ``for_errors`` carry Windmeijer's correction."""

    fit: LinearFit
    for_errors: LinearFit
    j_statistic: float
    moment_cov: np.ndarray
    weight: np.ndarray
    settled: bool = True


class Moments:
    """The conditions ``Z'(y - Xb) = 0``, on an orthonormal basis of the independent instruments.

    With the regressors as instruments they give least squares. ``refine`` finds the basis of dense
    instruments by QR if they are nearly collinear. ``products`` that are known save a pass over the
    rows.
    """

    def __init__(
        self,
        outcome: np.ndarray,
        regressors: np.ndarray,
        instruments: Instruments,
        refine: bool = False,
        products: Products | None = None,
    ) -> None:
        self.outcome = outcome
        self.regressors = regressors
        self.instruments = instruments
        gram, loadings, target = products or instruments.products(outcome, regressors)
        if refine:
            pieces = (instruments.blocks[0].values[:, chunk] for chunk in chunks(len(outcome)))
            self.root = orthonormalizer(gram, pieces)
        else:
            self.root = whitener(gram)
        self.rank = len(self.root)
        self.spare = self.rank - len(regressors)
        self.loadings = self.root @ loadings
        self._target = self.root @ target
        least_squares = instruments.are(regressors)
        self._scale = inverse_norms(np.diag(gram) if least_squares else sums_of_squares(regressors))

    def solve(self, weight: np.ndarray | None = None, limits: Limits | None = None) -> LinearFit:
        """Two-stage least squares, or GMM with a `weight`."""
        spread, projection = self._decompose(weight)
        params = spread @ (projection @ self._target)
        if limits is not None and (limits.matrix @ params > limits.bounds).any():
            params = _nearest_inside(params, spread, limits)
        scores = self._scores_at(params)
        return LinearFit(
            params, spread @ projection @ self.root, scores, self.regressors, self.spare > 0
        )

    def weight(self, moment_cov: np.ndarray) -> np.ndarray | None:
        """The root of the efficient weight for the moments' covariance; None if it is singular."""
        weight = whitener(self.root @ moment_cov @ self.root.T)
        return weight if len(weight) == self.rank else None

    def j_statistic(self, weight: np.ndarray, params: np.ndarray | None = None) -> float:
        """Hansen's (1982) J, by default at the coefficients that make it least."""
        if params is None:
            spread, projection = self._decompose(weight)
            params = spread @ (projection @ self._target)
        return float(np.sum((weight @ (self._target - self.loadings @ params)) ** 2))

    def moment_cov(self, fit: LinearFit, groups: Groups) -> np.ndarray:
        """The moments' covariance, if errors are independent across the groups."""
        scores = fit.moment_scores(groups)
        return cross_products(scores, scores)

    def second_step(self, first: LinearFit, groups: Groups) -> SecondStep:
        """GMM with the weight that the first step's `moment_cov` makes efficient."""
        step = self._reweighted(first, groups)
        influence = step.fit.influence + self._feedback(first, step, groups) @ first.influence
        return step._replace(for_errors=replace(first, params=step.fit.params, influence=influence))

    def iterate(self, first: LinearFit, groups: Groups) -> SecondStep:
        """Repeat the second step until the estimates rest."""
        with progress_bar(total=MOST_ROUNDS, unit="round", leave=False) as bar:
            step = self._reweighted(first, groups)
            for _ in range(MOST_ROUNDS):
                before = step.fit
                step = self._reweighted(before, groups)
                # Measured by what each term explains, so that the variables' units do not matter.
                moves, sizes = (
                    np.abs([step.fit.params - before.params, before.params]) / self._scale
                )
                settled = bool(moves.max() <= _SETTLED * sizes.max())
                if settled:
                    break
                bar.update()
        # Hansen and Lee (2021): at the fixed point, the weight moves with the estimate itself.
        feedback = self._feedback(before, step, groups)
        influence = np.linalg.solve(np.eye(len(feedback)) - feedback, step.fit.influence)
        return step._replace(
            for_errors=replace(before, params=step.fit.params, influence=influence), settled=settled
        )

    def _reweighted(self, earlier: LinearFit, groups: Groups) -> SecondStep:
        moment_cov = self.moment_cov(earlier, groups)
        weight = self.weight(moment_cov)
        if weight is None:
            raise SpillpanelError(
                f"The weight of the second GMM step, which Hansen's test also needs, is singular: "
                f"{groups.size:,} units or groups of units inform only some of the {self.rank:,} "
                "instruments. Use fewer instruments; with instruments='gmm', pass collapse=True "
                "or a max_depth=."
            )
        fit = self.solve(weight)
        return SecondStep(fit, fit, self.j_statistic(weight, fit.params), moment_cov, weight)

    def _feedback(self, earlier: LinearFit, step: SecondStep, groups: Groups) -> np.ndarray:
        """Windmeijer's (2005) D: how a step's estimate moves with the one that gave its weight."""
        gaps = step.weight @ (self._target - self.loadings @ step.fit.params)
        direction = self.root.T @ (step.weight.T @ gaps)
        return step.fit.influence @ self._weight_slopes(earlier, direction, groups)

    def _weight_slopes(self, fit: LinearFit, direction: np.ndarray, groups: Groups) -> np.ndarray:
        """Minus the derivative of ``moment_cov @ direction`` in each coefficient."""
        scores = fit.moment_scores(groups)
        along = self.instruments.combine(direction[None])
        by_group = np.vstack([along.sums(regressor, groups) for regressor in self.regressors])
        by_row = (direction @ scores).take(groups.codes)
        return self.instruments.cross(self.regressors * by_row) + scores @ by_group.T

    def _scores_at(self, params: np.ndarray) -> Scores:
        residuals = -params @ self.regressors
        residuals += self.outcome
        return Scores(self.instruments, residuals)

    def _decompose(self, weight: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Two factors of ``(B'WB)^-1 B'W``. Between them, the criterion is a squared distance."""
        weight = np.eye(self.rank) if weight is None else weight
        left, singular, right = np.linalg.svd(weight @ self.loadings * self._scale, False)
        if len(singular) < len(self._scale) or singular[-1] <= _UNRELATED * singular[0]:
            raise UnidentifiedError(
                f"The instruments do not identify the {len(self._scale)} coefficients: once the "
                "effects are removed, some combination of the regressors is unrelated to all of "
                "them. Drop a regressor, add periods or instruments, or try another "
                "instruments= set."
            )
        return self._scale[:, None] * right.T / singular, left.T @ weight


def _nearest_inside(free: np.ndarray, spread: np.ndarray, limits: Limits) -> np.ndarray:
    """The shortest move back inside, by non-negative least squares (Lawson and Hanson, 1974)."""
    slopes = -limits.matrix @ spread
    excess = limits.matrix @ free - limits.bounds
    lengths = np.linalg.norm(slopes, axis=1)
    size = (excess / lengths).max()
    system = np.vstack([slopes.T, excess / size]) / lengths
    last = np.eye(len(system))[-1]
    gap = system @ optimize.nnls(system, last)[0] - last
    return free - size * spread @ gap[:-1] / gap[-1]
