"""From an equation and the options of ``fit`` to estimates."""

from __future__ import annotations

import numpy as np

from spillpanel.errors import SpillpanelError, counted
from spillpanel.estimation.groups import coarsen
from spillpanel.estimation.iv.first_stage import PeriodStages
from spillpanel.estimation.iv.history import history_instruments
from spillpanel.estimation.iv.instruments import Instruments, pooled_instruments
from spillpanel.estimation.iv.jackknife import leave_out_shifts
from spillpanel.estimation.iv.solver import Estimate, estimate
from spillpanel.linear.collinearity import perfect_fit_doubts
from spillpanel.models.network_panel.equation import Equation
from spillpanel.models.network_panel.options import FitOptions
from spillpanel.models.network_panel.projections import (
    PROJECTIONS,
    Basis,
    pooled_basis,
    projected_instruments,
)

_FEW_UNITS = 20
# From here on, uncorrected clustered errors and Hansen's test reject noticeably too often.
_INFLATION_THAT_MATTERS = 1.05


class Fit:
    """The arrays of one fit. A result keeps its options, and rebuilds these when it needs them.

    ``groups`` holds each unit's group if errors are clustered on a coarser column.
    """

    def __init__(self, equation: Equation, options: FitOptions) -> None:
        self.equation, self.options = equation, options
        self.doubts: list[str] = []
        self.groups = equation.error_groups(options.cluster_by)
        n_units = equation.transform.rows.n_units
        self.n_groups = n_units if self.groups is None else int(self.groups.max()) + 1
        self.stages: PeriodStages | None = None
        self.instruments = self._build_instruments()
        self.estimate = self.in_steps(options.steps)
        self.overidentified = self.estimate.rank > len(equation.regressors)
        self.cov_type = options.cov_type or ("cluster" if self.overidentified else "jackknife")

    @property
    def inflation(self) -> float:
        """The factor on sums of squared scores that makes up for the removed period effects."""
        transform = self.equation.transform
        if self.groups is not None and transform.clusters is not None:
            # Effects that lie inside one group each take nothing from the groups' scores.
            by_row, by_cluster = self.groups[transform.rows.unit], np.empty(transform.n_clusters)
            by_cluster[transform.clusters] = by_row
            if np.array_equal(by_cluster[transform.clusters], by_row):
                return 1.0
        return transform.inflation

    @property
    def small_clusters(self) -> bool:
        return self.equation.transform.n_clusters > 1 and self.inflation > _INFLATION_THAT_MATTERS

    def in_steps(self, steps: int) -> Estimate:
        equation = self.equation
        return estimate(self.instruments, equation.outcome, equation.regressors, steps, self.groups)

    def by_group(self, by_unit: np.ndarray) -> np.ndarray:
        return coarsen(by_unit, self.groups)

    def covariance(self) -> tuple[np.ndarray, float]:
        """The coefficients' covariance and its degrees of freedom."""
        transform, groups = self.equation.transform, self.n_groups
        df = transform.rows.n_units - transform.n_clusters
        self._doubt_errors(df)
        df = df if self.groups is None else min(df, groups - 1)
        if self.cov_type == "cluster":
            if self.groups is None:
                return self.estimate.cov, np.inf
            return groups / (groups - 1) * self.estimate.cov, df
        if self.overidentified:
            raise SpillpanelError(
                f"The jackknife needs one instrument for each regressor, and this fit has "
                f"{self.estimate.rank} for {len(self.equation.regressors)}. Pass "
                "cov_type='cluster', or use a projection set."
            )
        regressors = self.equation.regressors
        shifts = leave_out_shifts(self.estimate, self.instruments, regressors, self.groups)
        factor = self.inflation * (1 if self.groups is None else (groups - 1) / groups)
        return factor * (shifts @ shifts.T), df

    def fixed_instruments(self) -> Instruments:
        """Few instruments, none of them fitted to the regressors, for tests that need such."""
        equation, kind = self.equation, self.options.instruments
        if kind in PROJECTIONS:
            return pooled_basis(equation.transform, self._basis())
        return self._history(collapse=True) if kind == "gmm" else self.instruments

    def _build_instruments(self) -> Instruments:
        equation, options = self.equation, self.options
        if options.instruments == "gmm":
            return self._history(options.collapse)
        if options.instruments not in PROJECTIONS:
            return pooled_instruments(equation.transform, equation.sources, options.instruments)
        self.stages = PeriodStages(equation.outcome, equation.regressors, options.diagnostics)
        return projected_instruments(
            equation.transform, self._basis(), self.stages, options.leave_one_out
        )

    def _basis(self) -> Basis:
        equation = self.equation
        return Basis(equation.transform.rows, equation.sources, self.options.instruments)

    def _history(self, collapse: bool) -> Instruments:
        equation = self.equation
        return history_instruments(
            equation.transform, equation.raw_sources, self.options.max_depth, collapse
        )

    def _doubt_errors(self, spare_units: int) -> None:
        residuals, outcome = self.estimate.residuals, self.equation.outcome
        groups = counted(self.n_groups, "unit" if self.groups is None else "group")
        if spare_units < _FEW_UNITS:
            self.doubts.append(
                f"Units exceed clusters by only {spare_units}. The method needs many units, so "
                "treat the standard errors as rough, and check them with score_bootstrap()."
            )
        elif self.n_groups < _FEW_UNITS:
            self.doubts.append(
                f"Errors are clustered on only {groups}, so treat them as rough, and check them "
                "with score_bootstrap()."
            )
        if self.overidentified and 2 * self.estimate.rank > self.n_groups:
            self.doubts.append(
                f"There are {self.estimate.rank:,} instruments for {groups}. So many pull the "
                "estimates towards the biased fixed-effects ones, and rob Hansen's test of power. "
                "Use fewer; with instruments='gmm', pass collapse=True or a max_depth=."
            )
        if self.overidentified and self.small_clusters:
            self.doubts.append(
                "The clusters are small, and GMM's standard errors ignore that: they are about "
                f"{1 - self.inflation**-0.5:.0%} too low. Pass cluster_by= the cluster column."
            )
        self.doubts += perfect_fit_doubts(residuals, outcome)
