"""The dynamic panel with spillovers along several networks."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from spillpanel.data.panel import as_panel
from spillpanel.errors import check_choice, warn
from spillpanel.formula.evaluate import Evaluator
from spillpanel.formula.specification import ONLY_GROUP, Specification
from spillpanel.linear.covariances.base import ErrorOptions
from spillpanel.linear.model import FormulaModel
from spillpanel.models.network_panel.checks import check_formula, check_within
from spillpanel.models.network_panel.diagnosis import finish
from spillpanel.models.network_panel.equation import Equation
from spillpanel.models.network_panel.fitting import Fit
from spillpanel.models.network_panel.options import FitOptions
from spillpanel.models.network_panel.results import NetworkPanelResults
from spillpanel.networks.network import Network
from spillpanel.threads import shared_cores


class NetworkPanel(FormulaModel[Equation]):
    """A dynamic panel with unit effects, cluster-by-period effects and network spillovers.

    Regressors may depend on past errors. The method, from Possnig, Rotarescu and Song (2022),
    suits many units and few periods. Build a model with `from_formula`.

    Examples
    --------
    >>> import spillpanel as spp
    >>> counties = spp.datasets.load("counties")
    >>> model = spp.NetworkPanel.from_formula(
    ...     "income ~ lag(income) + netlag(income, in_state) + netlag(income, cross_state)"
    ...     " + cluster_time(state)",
    ...     counties.data, unit="county", time="year", networks=counties.networks)
    >>> model.fit().params.round(3).tolist()
    [0.57, 0.012, 0.075]
    """

    def __init__(
        self, evaluator: Any, group: str, time_effects: bool, doubts: Sequence[str] = ()
    ) -> None:
        super().__init__(evaluator.specification if isinstance(evaluator, Evaluator) else evaluator)
        check_choice("time_effects=", time_effects, [True, False])
        check_formula(evaluator.specification, group, time_effects)
        self._group = group
        self._time_effects = time_effects
        self._doubts = list(doubts)
        self._built = Equation.build(evaluator, group, time_effects)
        self._names = self._built.names

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        unit: Hashable | None = None,
        time: Hashable | None = None,
        networks: Mapping[str, Network] | None = None,
        *,
        time_effects: bool = True,
        freq: int | str | None = None,
        weights: Any = None,
        subset: Any = None,
        context: Mapping[str, Any] | None = None,
    ) -> NetworkPanel:
        """Build the model. A formula is code: never pass one from a source you do not trust.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ lag(y) + netlag(y, trade) + x + cluster_time(region)"``.
        data : Panel or DataFrame
            One row for each unit and period.
        unit, time, freq : optional
            As in `Panel`, for a frame.
        networks : dict, optional
            The networks, under the names that the formula uses.
        time_effects : bool
            Remove period effects; by cluster if the formula has ``cluster_time``.
        weights : str or Series, optional
            Analytic weights. Rows whose weight is zero or missing are dropped; negative is refused.
        subset : str or Series, optional
            The rows to fit, as for `DataFrame.query` or as true and false. Lags and network terms
            are computed first, on all rows.
        context : dict, optional
            Functions and constants for the formula. By default, those of the calling scope.

        Returns
        -------
        NetworkPanel
        """
        panel = as_panel(data, unit, time, freq)
        specification = Specification.of(formula, panel, networks, context, weights, subset)
        return cls(Evaluator(specification), ONLY_GROUP, time_effects)

    def fit(
        self,
        instruments: str | None = None,
        cov_type: str | None = None,
        steps: int = 2,
        *,
        method: str = "iv",
        min_depth: int = 1,
        max_depth: int | None = None,
        collapse: bool = False,
        leave_one_out: bool = False,
        cluster_by: Any = None,
        diagnostics: bool = True,
        **cov_options: Any,
    ) -> NetworkPanelResults:
        """Estimate the coefficients.

        Parameters
        ----------
        instruments : str, optional
            ``"projection-a"``, ``"projection-b"``, ``"projection-c"``, ``"levels"``,
            ``"backward"``, ``"pooled"`` or ``"gmm"``. The default is ``"projection-b"``, or
            ``"pooled"`` with ``endog()`` or ``min_depth``.
        cov_type : {None, "jackknife", "cluster", "network", "source", "driscoll-kraay"}
            All are robust to any dependence within a unit. None picks the jackknife if the
            model is exactly identified, and ``"cluster"`` otherwise.
        steps : {2, 1}
            GMM steps. They matter only with more instruments than regressors.
        method : {"iv", "within", "corrected"}
            ``"within"`` is least squares with the same effects, which takes every regressor to be
            strictly exogenous. ``"corrected"`` removes its bias from lagged outcomes, and is far
            more precise than instruments if the covariates are strictly exogenous.
        min_depth : int
            Instrument the terms that hold the outcome by values this far back, 1 being their own.
            2 allows a noisy outcome, or errors that last one period.
        max_depth : int, optional
            For ``"gmm"``, how many values of each regressor to use, from the current one back.
        collapse : bool
            For ``"gmm"``, one instrument for each depth rather than for each depth and period.
        leave_one_out : bool
            For the projections, fit each row from the others, which removes the bias of overfit.
        cluster_by : str or list, optional
            A column that groups the units. Errors may then be correlated within its groups. Of two
            columns, one may be the periods.
        diagnostics : bool
            Check the instruments and the errors, for the summary and its warnings.
        **cov_options
            The options of other covariances: ``cov_network``, ``radius`` and ``cov_lags``.

        Returns
        -------
        NetworkPanelResults
        """
        errors = ErrorOptions.of(cov_type, cluster_by=cluster_by, **cov_options)
        options = FitOptions(
            instruments,
            steps,
            max_depth,
            collapse,
            leave_one_out,
            diagnostics,
            errors,
            method,
            min_depth,
        )
        result = self._fit(options)
        warn(*result.warnings)
        return result

    def _fit(self, options: FitOptions) -> NetworkPanelResults:
        terms = self._specification.formulas[self._group].regressors
        options = options.resolved(any(term.timing == "endog" for term in terms))
        if options.method != "iv":
            check_within(self._specification, self._group, options.method)
        with shared_cores(len(self._equation.outcome)):
            fit = Fit(self._equation, options)
            found = finish(fit, self._group)
        found = found._replace(doubts=[*self._doubts, *found.doubts])
        return NetworkPanelResults(self._with_names(fit.equation.names), options, found)

    def _rebuilt(self, specification: Specification) -> NetworkPanel:
        return NetworkPanel(Evaluator(specification), self._group, self._time_effects, self._doubts)

    def _build(self) -> Equation:
        return Equation.build(Evaluator(self._specification), self._group, self._time_effects)
