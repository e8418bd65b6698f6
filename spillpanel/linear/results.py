"""The result of any one linear equation from a formula."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spillpanel.formula.design import Design
from spillpanel.linear import summary
from spillpanel.linear.covariances.base import Variance
from spillpanel.report.layout import Layout
from spillpanel.results.base import Results
from spillpanel.results.facts import Facts, Goodness, PanelFacts


class FinishedFit(NamedTuple):
    """What an estimator hands to its result."""

    params: np.ndarray
    variance: Variance
    facts: Facts
    doubts: Sequence[str]


class LinearResults(Results):
    """A family adds a `_describe`. The model's ``_equation`` has the design."""

    _facts: Facts
    _options: Any

    def __init__(self, model: Any, options: Any, fit: FinishedFit) -> None:
        variance = fit.variance
        nobs = fit.facts.sample.rows - sum(fit.facts.sample.lost.values())
        doubts = [*fit.doubts, *variance.doubts]
        cov_type = fit.facts.errors.cov_type
        super().__init__(model, fit.params, variance.matrix, variance.df, nobs, cov_type, doubts)
        self._set(_options=options, _facts=fit.facts)

    @property
    def rows_lost(self) -> dict[str, int]:
        """The rows outside the sample, each counted under the first cause that applies."""
        return dict(self._facts.sample.lost)

    @property
    def in_sample(self) -> pd.Series:
        """For every row of the data, whether the fit used it."""
        design = self._design()
        used = np.zeros(len(design.panel), dtype=bool)
        used[design.panel._rows.order[design.rows]] = True
        return pd.Series(used, index=design.panel._frame.index.copy(), name="in_sample")

    @property
    def n_error_clusters(self) -> int:
        """The clusters of the errors: the fewest of several ways, or the rows if there are none."""
        return self._facts.errors.n_clusters

    @property
    def n_instruments(self) -> int:
        """The number of linearly independent instruments."""
        return self._facts.instruments.count

    @property
    def instrument_strength(self) -> pd.Series:
        """Each instrumented term's conditional first-stage F. Below 10 is weak."""
        return pd.Series(self._facts.instruments.strength, dtype=float, name="instrument_strength")

    @property
    def table_rows(self) -> dict[str, Any]:
        """The automatic rows at the foot of a regression table."""
        return summary.table_rows(self._facts, self._describe_method(), self.nobs)

    def _describe_method(self) -> summary.Description:
        raise NotImplementedError

    def _summary_parts(self, alpha: float) -> tuple[list[Layout], list[str]]:
        description = self._describe_method()
        outcome = self.model.endog_names
        top = summary.overview(self._facts, description, outcome, self.nobs, self.df_resid)
        statistic = "t" if self.use_t else "z"
        layouts, remarks = summary.details(
            self._facts, description, self.tidy(alpha), statistic, alpha
        )
        return [top, *layouts], remarks

    def _caveats(self) -> dict[str, np.ndarray]:
        return {
            caveat: np.isin(self._names, terms) for caveat, terms in self._facts.caveats.items()
        }

    def _design(self) -> Design:
        """The design whose rows the fit used."""
        return self._full_model()._equation.design

    def _level_residuals(self) -> np.ndarray:
        """The sample's residuals, in its sorted order."""
        return self._full_model()._equation.level_residuals(self._params)

    def _levels(self) -> dict[str, pd.Series]:
        design = self._design()
        residuals = self._level_residuals()
        fitted = design.outcomes[0].values.take(design.rows) - residuals
        parts = {"resid": residuals, "fittedvalues": fitted}
        return {name: design.panel._series(part, design.rows, name) for name, part in parts.items()}


class CrossSectionResults(LinearResults):
    """A fit whose effects, if it has any, are absorbed."""

    @property
    def rsquared(self) -> float:
        """One minus the residuals' share of the outcome's variation. It may be negative."""
        return self._goodness().rsquared

    @property
    def rsquared_within(self) -> float:
        """The same, for the variation that the effects leave."""
        return self._goodness().within

    def _goodness(self) -> Goodness:
        assert self._facts.goodness is not None
        return self._facts.goodness


class PanelResults(LinearResults):
    """One equation of a panel model."""

    @property
    def n_units(self) -> int:
        """The units in the sample."""
        return self._panel().units

    @property
    def n_periods(self) -> int:
        """The periods in the sample."""
        return self._panel().periods

    def _panel(self) -> PanelFacts:
        assert self._facts.sample.panel is not None
        return self._facts.sample.panel
