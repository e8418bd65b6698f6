"""The dynamic panel with spillovers along several networks."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from spillpanel.data.panel import as_panel
from spillpanel.errors import check_choice, warn
from spillpanel.formula.evaluate import Evaluator
from spillpanel.formula.functions import visible_names
from spillpanel.formula.specification import ONLY_GROUP, Specification
from spillpanel.linear.covariances.base import ErrorOptions
from spillpanel.linear.model import FormulaModel
from spillpanel.models.network_panel.checks import check_formula
from spillpanel.models.network_panel.diagnosis import finish
from spillpanel.models.network_panel.equation import Equation
from spillpanel.models.network_panel.fitting import Fit
from spillpanel.models.network_panel.options import FitOptions
from spillpanel.models.network_panel.results import NetworkPanelResults
from spillpanel.networks.network import Network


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
        self._built = Equation(evaluator, group, time_effects)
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
        context : dict, optional
            Functions and constants for the formula. By default, those of the calling scope.

        Returns
        -------
        NetworkPanel
        """
        panels = {ONLY_GROUP: as_panel(data, unit, time, freq)}
        specification = Specification(
            {ONLY_GROUP: formula}, panels, networks, visible_names(context)
        )
        return cls(Evaluator(specification), ONLY_GROUP, time_effects)

    def fit(
        self,
        instruments: str = "projection-b",
        cov_type: str | None = None,
        steps: int = 2,
        *,
        max_depth: int | None = None,
        collapse: bool = False,
        leave_one_out: bool = False,
        cluster_by: Hashable | None = None,
        diagnostics: bool = True,
        **cov_options: Any,
    ) -> NetworkPanelResults:
        """Estimate the coefficients.

        Parameters
        ----------
        instruments : {"projection-b", "projection-a", "projection-c", "levels", "backward", "gmm"}
            What instruments the regressors, from their values before the transform.
        cov_type : {None, "jackknife", "cluster"}
            Both are robust to any dependence within a unit. None picks the jackknife if the
            model is exactly identified, and ``"cluster"`` otherwise.
        steps : {2, 1}
            GMM steps. They matter only with more instruments than regressors.
        max_depth : int, optional
            For ``"gmm"``, how many values of each regressor to use, from the current one back.
        collapse : bool
            For ``"gmm"``, one instrument for each depth rather than for each depth and period.
        leave_one_out : bool
            For the projections, fit each row from the others, which removes the bias of overfit.
        cluster_by : str, optional
            A column that groups the units. Errors may then be correlated within its groups.
        diagnostics : bool
            Check the instruments and the errors, for the summary and its warnings.
        **cov_options
            The options of other covariances.

        Returns
        -------
        NetworkPanelResults
        """
        errors = ErrorOptions.of(cov_type, cluster_by=cluster_by, **cov_options)
        options = FitOptions(
            instruments, steps, max_depth, collapse, leave_one_out, diagnostics, errors
        )
        result = self._fit(options)
        warn(*result.warnings)
        return result

    def _fit(self, options: FitOptions) -> NetworkPanelResults:
        found = finish(Fit(self._equation, options), self._group)
        return NetworkPanelResults(
            self, options, found._replace(doubts=[*self._doubts, *found.doubts])
        )

    def _build(self) -> Equation:
        return Equation(Evaluator(self._specification), self._group, self._time_effects)
