"""A fitted `NetworkPanel`."""

from __future__ import annotations

from dataclasses import asdict, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from spillpanel.dynamics.linear_form import FittedEquation
from spillpanel.dynamics.methods import DynamicMethods
from spillpanel.formula.evaluate import Evaluator
from spillpanel.linear.results import PanelResults
from spillpanel.models.network_panel import describe
from spillpanel.models.network_panel.diagnosis import diagnose
from spillpanel.models.network_panel.diagnostics import DiagnosticMethods
from spillpanel.models.network_panel.equation import Equation
from spillpanel.models.network_panel.fitting import Fit
from spillpanel.models.network_panel.options import FitOptions
from spillpanel.models.network_panel.prediction import PredictionMethods
from spillpanel.placebo.methods import PlaceboMethods
from spillpanel.report.layout import Layout
from spillpanel.results.summary import networks_layout

if TYPE_CHECKING:
    from spillpanel.models.network_panel.model import NetworkPanel


class NetworkPanelResults(
    PanelResults, DiagnosticMethods, DynamicMethods, PlaceboMethods, PredictionMethods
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

    def _references(self) -> list[str]:
        other = {"levels": ["possnig2025"], "gmm": ["arellano1991"]}
        return ["possnig2022", *other.get(self.instruments, [])]

    def _refit(self) -> Any:
        options = replace(FitOptions(**self._options), diagnostics=False)
        return partial(_refit, self.model._group, self.model._time_effects, options)

    def _level_residuals(self) -> np.ndarray:
        return self._full_model()._equation.level_residuals(self._params)


def _refit(group: str, time_effects: bool, options: FitOptions, evaluator: Evaluator) -> Any:
    fit = Fit(Equation(evaluator, group, time_effects), options)
    names = [column.name for column in fit.equation.columns]
    return names, fit.estimate.params, fit.covariance()[0]
