"""A fitted `NetworkPanel`."""

from __future__ import annotations

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from spillpanel.formula.linear import FittedEquation
from spillpanel.models.network_panel import describe
from spillpanel.models.network_panel.diagnosis import diagnose
from spillpanel.models.network_panel.diagnostics import DiagnosticMethods
from spillpanel.models.network_panel.fitting import Fit
from spillpanel.models.network_panel.options import FitOptions
from spillpanel.models.network_panel.placebo import PlaceboMethods
from spillpanel.models.network_panel.prediction import PredictionMethods
from spillpanel.report.layout import Layout
from spillpanel.results.dynamic_methods import DynamicMethods
from spillpanel.results.equation import EquationResults
from spillpanel.results.summary import networks_layout

if TYPE_CHECKING:
    from spillpanel.models.network_panel.model import NetworkPanel


class NetworkPanelResults(
    DiagnosticMethods, DynamicMethods, PlaceboMethods, PredictionMethods, EquationResults
):
    """The estimates of a `NetworkPanel`, or of one equation of a `SpilloverSystem`.

    Examples
    --------
    >>> import spillpanel as spp
    >>> counties = spp.datasets.load("counties")
    >>> result = spp.NetworkPanel.from_formula(
    ...     "murdrate ~ lag(murdrate)", counties.data, unit="county", time="year").fit()
    >>> result.n_units, result.n_periods, result.rows_lost
    (2197, 16, {'first periods, needed for lags': 2197})
    """

    def __init__(self, model: NetworkPanel, options: FitOptions) -> None:
        equation = model._equation
        fit = Fit(equation, options)
        cov, df = fit.covariance()
        facts, alarms = diagnose(fit, cov) if options.diagnostics else ({}, [])
        doubts = [*model._doubts, *equation.doubts, *fit.doubts, *alarms]
        nobs = equation.transform.rows.n_rows
        super().__init__(model, fit.estimate.params, cov, df, nobs, fit.cov_type, doubts)
        effects = equation.transform.effects
        facts |= {"group": model._group, "n_instruments": fit.estimate.rank}
        facts["error_groups"] = None if fit.groups is None else fit.n_groups
        facts["exact_rank"] = effects is None or effects.exact_rank
        self._set(_options=asdict(options), _facts=equation.facts() | facts)

    @property
    def instruments(self) -> str:
        """The instrument set."""
        return self._options["instruments"]

    @property
    def n_instruments(self) -> int:
        """The number of linearly independent instruments."""
        return self._facts["n_instruments"]

    @property
    def n_units(self) -> int:
        return self._facts["units"]

    @property
    def n_periods(self) -> int:
        return self._facts["periods"]

    @property
    def n_clusters(self) -> int:
        return self._facts["clusters"]

    @property
    def table_rows(self) -> dict[str, Any]:
        return describe.table_rows(self)

    def _summary_parts(self, alpha: float) -> tuple[list[Layout], list[str]]:
        networks, remarks = networks_layout(self._facts["networks"])
        layouts = [describe.overview(self), describe.estimates(self, alpha), *describe.tests(self)]
        return layouts + networks, describe.remarks(self) + remarks

    def _fitted_equations(self, start: int = 0) -> dict[str, FittedEquation]:
        positions = {name: start + at for at, name in enumerate(self._names)}
        model = self._full_model()
        return {model._group: FittedEquation(model._equation.design, positions)}

    def _parts(self) -> dict[str, Any]:
        return {self._facts["group"]: self}

    def _level_residuals(self) -> np.ndarray:
        return self._full_model()._equation.level_residuals(self._params)
