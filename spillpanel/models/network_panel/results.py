"""A fitted `NetworkPanel`."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from spillpanel.dynamics.linear_form import FittedEquation
from spillpanel.estimation.iv.anderson_rubin import AndersonRubin
from spillpanel.formula.evaluate import Evaluator
from spillpanel.linear.first_stage import FirstStage, first_stages
from spillpanel.linear.panel_effects import FittedEffects
from spillpanel.linear.results import LinearResults, PanelResults
from spillpanel.linear.sample import marked
from spillpanel.linear.sensitivity import Variant
from spillpanel.linear.summary import Description
from spillpanel.models.network_panel import robust_tests
from spillpanel.models.network_panel.describe import describe
from spillpanel.models.network_panel.diagnosis import measure_instruments
from spillpanel.models.network_panel.equation import Equation
from spillpanel.models.network_panel.equations_results import EquationsResults
from spillpanel.models.network_panel.fitting import Fit
from spillpanel.models.network_panel.instrument_sets import named_instruments
from spillpanel.models.network_panel.options import FitOptions
from spillpanel.results.hypothesis import HypothesisTest


class NetworkPanelResults(EquationsResults, PanelResults):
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

    _options: FitOptions

    @property
    def instruments(self) -> str:
        """The instrument set, or ``"none"`` for a method without any."""
        return self._options.instruments or "none"

    @property
    def first_stage(self) -> FirstStage:
        """Each instrumented term's regression on the instruments, after the transform.

        It pools the periods: a projection's basis and ``"gmm"``'s depths enter once each.
        """
        return self._cached("first stage", self._first_stage)

    @property
    def n_clusters(self) -> int:
        """The groups of ``cluster_time``, or 1. Those of the errors are `n_error_clusters`."""
        return max(self._facts.sample.n_clusters, 1)

    def _describe_method(self) -> Description:
        return describe(self._facts, self._options, self._names)

    def _sample(self) -> Equation:
        return self._full_model()._equation.for_method(self._options.method)

    def _estimator_variants(self) -> list[Variant]:
        equation = self._sample()
        methods: list[Variant] = [{"method": "within"}]
        if equation.holds_outcome.any():
            methods.append({"method": "corrected"})
        if all(column.term.timing == "exog" for column in equation.columns):
            return methods
        variants: list[Variant] = [
            {"instruments": name} for name in ("projection-b", "levels", "backward", "pooled")
        ]
        variants.append({"instruments": "gmm", "collapse": True})
        variants.append({"instruments": "levels", "cov_type": "driscoll-kraay"})
        if equation.holds_outcome.any():
            deeper = {"instruments": "pooled", "min_depth": max(self._options.min_depth, 2)}
            variants.append(deeper)
            if self._facts.sample.networks and self.cov_type not in ("network", "source"):
                variants.append({**deeper, "cov_type": "network"})
        return [*variants, *methods]

    def _refitted(self, variant: Variant) -> LinearResults:
        if "instruments" not in variant and "method" not in variant:
            return super()._refitted({"diagnostics": True, **variant})
        # Another estimator starts from the defaults, and picks its own default covariance.
        fresh: dict[str, Any] = {
            "instruments": None,
            "method": "iv",
            "max_depth": None,
            "collapse": False,
            "leave_one_out": False,
            "min_depth": 1,
        }
        errors = self._options.errors
        if "cov_type" not in variant and errors.cov_type == "jackknife":
            fresh |= {"cov_type": None, **errors.keywords}
        return super()._refitted({**fresh, "diagnostics": True, **variant})

    def _first_stage(self) -> FirstStage:
        fit = self._fit()
        equation = fit.equation
        chosen = ~equation.exogenous
        targets = list(
            zip(marked(equation.columns, chosen), equation.regressors[chosen], strict=True)
        )
        instruments = named_instruments(equation, fit.options)
        return first_stages(
            targets, instruments, fit.covariance, fit.rule, self._facts.sample, self._strength()
        )

    def _parts(self) -> dict[str, Any]:
        return {self._facts.own.group: self}

    def _fitted_equations(self, start: int = 0) -> dict[str, FittedEquation]:
        positions = {name: start + at for at, name in enumerate(self._names)}
        return {self._facts.own.group: FittedEquation(self._design(), positions)}

    def _references(self) -> list[str]:
        other = {"levels": ["possnig2025"], "gmm": ["arellano1991"]}
        return ["possnig2022", *other.get(self.instruments, [])]

    def _refit(self) -> Any:
        options = replace(self._options, diagnostics=False)
        return partial(_refit, self.model._group, self.model._time_effects, options)

    def _fit(self) -> Fit:
        options = replace(self._options, diagnostics=True)
        return self._cached("fit", lambda: Fit(self._full_model()._equation, options))

    def _curve(self) -> AndersonRubin:
        return self._cached("anderson-rubin", lambda: robust_tests.anderson_rubin(self._fit()))

    def _effects(self) -> FittedEffects:
        return self._cached("effects", lambda: FittedEffects(self._sample(), self._params))

    def _strength(self) -> Mapping[str, float]:
        if self._options.diagnostics:
            return self._facts.instruments.strength
        return measure_instruments(self._fit())[0]

    def _test(self, key: str, run: Callable[[Fit], Any]) -> HypothesisTest | None:
        """The summary's test, which outlives the data, or else a new one."""
        return self._facts.tests.get(key) or run(self._fit())


def _refit(group: str, time_effects: bool, options: FitOptions, evaluator: Evaluator) -> Any:
    fit = Fit(Equation.build(evaluator, group, time_effects), options)
    return fit.equation.names, fit.estimate.params, fit.variance().matrix
