"""The three estimators of Cui, Sarafidis and Yamagata: one stage, two, and the mean group."""

from dataclasses import replace

import numpy as np

from spillpanel.errors import SpillpanelError, counted, listed
from spillpanel.estimation.factors import Components, FactorProjection
from spillpanel.estimation.groups import Groups, group_sums, sums_of_squares
from spillpanel.estimation.iv.instruments import Instruments, Scores
from spillpanel.estimation.iv.solver import LinearFit, Moments
from spillpanel.estimation.linear import independent_columns
from spillpanel.formula.design import in_sample
from spillpanel.linear.covariances.base import Variance
from spillpanel.linear.instrument_tests import hansen_test
from spillpanel.linear.sample import marked
from spillpanel.linear.small_sample import ManyUnits
from spillpanel.models.spatial_factor.equation import Equation, Sample
from spillpanel.models.spatial_factor.instruments import (
    DefactoredInstruments,
    extract,
    remove_factors,
)
from spillpanel.models.spatial_factor.mean_group import unit_by_unit
from spillpanel.models.spatial_factor.options import FitOptions


class Fit:
    """``params`` and `scores` are in the order of ``sample.names``.

    ``residuals`` are without effects and without the ``errors``' factors. What an estimator does
    not give is None.
    """

    errors: Components | None = None
    loadings: np.ndarray | None = None
    variances: tuple[float, float] | None = None
    j_statistic: float | None = None
    unit_params: np.ndarray | None = None
    unidentified: np.ndarray | None = None

    def __init__(self, equation: Equation, options: FitOptions) -> None:
        self.options = options
        self.covariance = options.errors.covariance("cluster")
        self.sample = sample = Sample(equation, options)
        self.instruments = DefactoredInstruments(sample, options)
        self.moments = self._moments(sample.outcome, sample.regressors)
        self._start = 0 if sample.has_intercept else 1
        self.params = (self._mean_group() if options.mean_group else self._pooled())[self._start :]

    @property
    def by_unit_only(self) -> bool:
        """Whether there are `scores` only for whole units."""
        return self.options.mean_group

    def variance(self) -> Variance:
        if self.options.one_variance:
            return self._unadjusted()
        found = self.covariance.estimate(self, ManyUnits(self.sample))
        if not self.options.mean_group:
            return found
        name = self.options.errors.cov_type or "mean-group"
        facts = replace(found.facts, cov_type=name, detail="spread of the units' slopes")
        return found._replace(facts=facts)

    def scores(self, groups: Groups) -> np.ndarray:
        """What each group's errors add to the constant and the slopes."""
        if self.unit_params is not None:
            owners = groups.around(self.sample.units)
            if owners is None:
                raise SpillpanelError(
                    "The mean group has one estimate for each unit, so its errors can only be "
                    "clustered on whole units. Leave out cov_type=, and cluster on a column that "
                    "is constant within units."
                )
            units = len(self.unit_params)
            gaps = (self.unit_params - self.params).T / np.sqrt(units * (units - 1))
            return group_sums(gaps, owners, groups.size)
        # As in Stata, the constant's error uses the last residuals and the slopes' the first.
        own = groups.sums(self._levels[None]) / len(self._levels)
        own -= self._means[1:] @ self.slopes.scores(groups)
        slopes = self._first_scores(groups, self.slopes.influence)
        return np.vstack([own, slopes])[self._start :]

    def _unadjusted(self) -> Variance:
        """Cui, Sarafidis and Yamagata's theorem 3.2. The constant also varies with the effects."""
        found = self.covariance.estimate(self.slopes, ManyUnits(self.sample))
        along = np.vstack([-self._means[1:], np.eye(len(found.matrix))])
        matrix = along @ found.matrix @ along.T
        by_unit = self.sample.units.sums(self._levels[None]) / len(self._levels)
        matrix[0, 0] += np.sum(by_unit**2)
        return found._replace(matrix=matrix[self._start :, self._start :])

    def _pooled(self) -> np.ndarray:
        self.slopes = self.moments.solve()
        self._first_scores = self.slopes.moment_scores
        if self.options.second_stage:
            self.slopes = self._second_stage(self.slopes.residuals)
        self.residuals = self.slopes.residuals
        self._means = self.sample.means()
        slopes = self.slopes.params
        constant = self._means[0] - slopes @ self._means[1:]
        self._levels = self._less_regressors(slopes) - constant
        return np.append(constant, slopes)

    def _second_stage(self, first: np.ndarray) -> LinearFit:
        sample = self.sample
        grid = sample.grid
        if sample.perfect_fit_doubts(first):
            raise SpillpanelError(
                "The regressors explain the outcome exactly, so there is no error to find factors "
                "in. Check for a regressor that is computed from the outcome."
            )
        self.errors = extract(
            grid.lay_out(first[None]), grid, self.options, self.options.error_factors
        )
        projection = FactorProjection(self.errors.factors, grid.observed)
        self.instruments.remove(projection)
        outcome = projection.remove(grid.lay_out(sample.outcome))
        regressors = np.array(
            [remove_factors(projection, x) for x in grid.lay_out(sample.regressors)]
        )
        self.moments = moments = self._moments(grid.on_rows(outcome), grid.on_rows(regressors))
        self._first_scores = Scores(moments.instruments, first)
        # The weight is part of the estimator, and stays by unit whatever the covariance.
        by_unit = self._first_scores(sample.units)
        weight = moments.weight(by_unit @ by_unit.T)
        if self.options.weight == "stata" and weight is None:
            raise SpillpanelError(
                f"Stata's weight needs at least as many units as instruments, and here "
                f"{counted(grid.shape[1], 'unit')} inform only some of the {moments.rank} "
                "instruments. Pass weight='paper', or use fewer covariates or instrument_lags=."
            )
        fit = moments.solve(weight if self.options.weight == "stata" else None)
        self._test_instruments(fit, weight)
        whole = sample.level_residuals(fit.params)
        self.loadings = projection.loadings(grid.lay_out(whole))
        common = float(np.mean((whole - fit.residuals) ** 2)) if self.errors.count else 0.0
        self.variances = common, float(np.mean(fit.residuals**2))
        return fit

    def _test_instruments(self, fit: LinearFit, weight: np.ndarray | None) -> None:
        """As in Stata, J is taken at the fit's own residuals; under other errors, at its least."""
        moments = self.moments
        if self.options.one_variance:
            # Their equation 2.9. On the moments' orthonormal basis, B is the identity.
            distance = moments.j_statistic(np.eye(moments.rank), fit.params)
            self.j_statistic = distance / np.mean(fit.residuals**2) if moments.spare else None
        elif self.covariance.name != "cluster" or self.covariance.ways(self.sample) != [
            self.sample.units
        ]:
            test = hansen_test(moments, self._first_scores, self.covariance, self.sample)
            self.j_statistic = test.statistic if test else None
        elif weight is not None and moments.spare:
            self.j_statistic = moments.j_statistic(weight, fit.params)

    def _mean_group(self) -> np.ndarray:
        sample = self.sample
        grid = sample.grid
        regressors = grid.lay_out(sample.regressors)
        slopes, ranks = unit_by_unit(
            self.instruments.values, grid.lay_out(sample.outcome), regressors
        )
        self.unidentified = ranks < len(sample.columns)
        self.residuals = sample.outcome - grid.on_rows(np.einsum("nk,ktn->tn", slopes, regressors))
        levels = self._less_regressors(slopes.T.take(sample.units.codes, axis=1))
        by_unit = np.column_stack([sample.units.sums(levels[None])[0] / grid.counts, slopes])
        self.unit_params = by_unit[:, self._start :]
        return by_unit.mean(axis=0)

    def _less_regressors(self, slopes: np.ndarray) -> np.ndarray:
        """The outcome in levels less the regressors' part, for slopes that may differ by row."""
        design = self.sample.design
        rest = design.stack(design.outcomes)[0]
        for slope, column in zip(slopes, self.sample.columns, strict=True):
            rest -= slope * in_sample(column.values, design.rows)
        return rest

    def _moments(self, outcome: np.ndarray, regressors: np.ndarray) -> Moments:
        instruments = Instruments.dense(self.sample.grid.on_rows(self.instruments.values))
        moments = Moments(outcome, regressors, instruments)
        explained = moments.loadings.T @ moments.loadings
        reached = np.diag(explained) > 1e-20 * sums_of_squares(regressors)
        identified = independent_columns(explained * np.outer(reached, reached))
        if moments.spare >= 0 and identified.all():
            return moments
        lacking = listed(column.name for column in marked(self.sample.columns, ~identified))
        cause = f"the instruments say nothing of their own about {lacking}"
        if moments.spare < 0:
            cause = f"it has {moments.rank} independent instruments for {len(regressors)} slopes"
        raise SpillpanelError(
            f"The model is not identified: once the factors are removed, {cause}. Raise "
            "instrument_lags= or spatial_order=, add outside instruments as in [x ~ z], or "
            "drop regressors that are the same for all units."
        )
