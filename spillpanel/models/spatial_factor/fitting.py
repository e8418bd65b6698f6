"""The three estimators: the first stage, both stages, and the mean group."""

from __future__ import annotations

import numpy as np

from spillpanel.errors import SpillpanelError, counted, listed
from spillpanel.estimation.factors import Components, FactorProjection
from spillpanel.estimation.linear import independent_columns, whitener
from spillpanel.estimation.panel_iv import PooledMoments, unit_by_unit
from spillpanel.models.spatial_factor.equation import Equation, Sample
from spillpanel.models.spatial_factor.instruments import Instruments, extract, remove_factors
from spillpanel.models.spatial_factor.options import FitOptions


class Fit:
    """``params`` and ``cov`` are in the order of ``sample.names``.

    ``residuals`` are on the grid, without effects and without the ``errors``' factors. What an
    estimator does not give is None.
    """

    errors: Components | None = None
    loadings: np.ndarray | None = None
    variances: tuple[float, float] | None = None
    j_statistic: float | None = None
    unit_params: np.ndarray | None = None
    unidentified: np.ndarray | None = None

    def __init__(self, equation: Equation, options: FitOptions) -> None:
        self.options = options
        self.sample = sample = Sample(equation, options)
        self.instruments = Instruments(sample, options)
        self.moments = self._moments(sample.outcome, sample.regressors)
        self.n_instruments = self.moments.rank
        columns = [equation.design.outcomes[0], *sample.columns]
        self._sums = np.array([sample.grid.lay_out(c.values).sum(axis=0) for c in columns])
        params, influence = self._mean_group() if options.mean_group else self._pooled()
        start = 0 if equation.formula.intercept else 1
        self.params, self.cov = params[start:], influence[start:] @ influence[start:].T
        if self.unit_params is not None:
            self.unit_params = self.unit_params[:, start:]

    def _pooled(self) -> tuple[np.ndarray, np.ndarray]:
        """The constant and slopes, and each unit's part in their error."""
        slopes, influence = self.moments.solve()
        self.residuals = self.moments.residuals(slopes)
        if self.options.second_stage:
            slopes, influence, first_scores, scores = self._second_stage(self.residuals)
        else:
            first_scores = scores = self.moments.scores(self.residuals)
        counts = self.sample.grid.counts
        levels = self._sums[0] - slopes @ self._sums[1:]
        constant, means = levels.sum() / counts.sum(), self._sums[1:].sum(axis=1) / counts.sum()
        # As in Stata, the constant's error uses the last residuals and the slopes' the first.
        own = (levels - constant * counts) / counts.sum() - means @ influence @ scores
        return np.append(constant, slopes), np.vstack([own, influence @ first_scores])

    def _second_stage(self, first: np.ndarray) -> tuple[np.ndarray, ...]:
        sample, options, grid = self.sample, self.options, self.sample.grid
        if np.vdot(first, first) <= 1e-22 * np.vdot(sample.outcome, sample.outcome):
            raise SpillpanelError(
                "The regressors explain the outcome exactly, so there is no error to find factors "
                "in. Check for a regressor that is computed from the outcome."
            )
        self.errors = extract(first[None], grid, options, options.error_factors)
        projection = FactorProjection(self.errors.factors, grid.observed)
        self.instruments.remove(projection)
        regressors = np.array([remove_factors(projection, panel) for panel in sample.regressors])
        self.moments = moments = self._moments(projection.remove(sample.outcome), regressors)
        self.n_instruments = moments.rank
        first_scores = moments.scores(first)
        root = whitener(first_scores @ first_scores.T)
        invertible = len(root) == moments.rank
        if options.weight == "stata" and not invertible:
            raise SpillpanelError(
                f"Stata's weight needs at least as many units as instruments, and here "
                f"{counted(grid.shape[1], 'unit')} inform only {len(root)} of the {moments.rank} "
                "instruments. Pass weight='paper', or use fewer covariates or instrument_lags=."
            )
        slopes, influence = moments.solve(root if options.weight == "stata" else None)
        self.residuals = moments.residuals(slopes)
        scores = moments.scores(self.residuals)
        if invertible and moments.rank > len(slopes):
            self.j_statistic = float(np.sum((root @ scores.sum(axis=1)) ** 2))
        whole = sample.outcome - np.tensordot(slopes, sample.regressors, 1)
        self.loadings = projection.loadings(whole)
        parts = whole - self.residuals, self.residuals
        common, own = (float(np.vdot(part, part)) / len(grid.rows) for part in parts)
        self.variances = common if self.errors.count else 0.0, own
        return slopes, influence, first_scores, scores

    def _mean_group(self) -> tuple[np.ndarray, np.ndarray]:
        sample, counts = self.sample, self.sample.grid.counts
        slopes, ranks = unit_by_unit(self.instruments.values, sample.outcome, sample.regressors)
        self.unidentified = ranks < len(sample.columns)
        self.residuals = sample.outcome - np.einsum("nk,ktn->tn", slopes, sample.regressors)
        constants = (self._sums[0] - np.einsum("nk,kn->n", slopes, self._sums[1:])) / counts
        self.unit_params = by_unit = np.column_stack([constants, slopes])
        mean, units = by_unit.mean(axis=0), len(by_unit)
        return mean, (by_unit - mean).T / np.sqrt(units * (units - 1))

    def _moments(self, outcome: np.ndarray, regressors: np.ndarray) -> PooledMoments:
        moments = PooledMoments(self.instruments.values, outcome, regressors)
        explained = moments.explained()
        totals = np.einsum("ktn,ktn->k", regressors, regressors)
        reached = np.diag(explained) > 1e-20 * totals
        identified = independent_columns(explained * np.outer(reached, reached))
        if moments.rank < len(regressors) or not identified.all():
            lacking = [
                c.name for c, ok in zip(self.sample.columns, identified, strict=True) if not ok
            ]
            if moments.rank < len(regressors):
                cause = f"it has {moments.rank} independent instruments for {len(totals)} slopes"
            else:
                cause = f"the instruments say nothing of their own about {listed(lacking)}"
            raise SpillpanelError(
                f"The model is not identified: once the factors are removed, {cause}. Raise "
                "instrument_lags= or spatial_order=, add outside instruments as in [x ~ z], or "
                "drop regressors that are the same for all units."
            )
        return moments
