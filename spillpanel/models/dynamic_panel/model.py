"""Difference and system GMM for short dynamic panels."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

from spillpanel.data.panel import as_panel
from spillpanel.errors import check_choice, warn
from spillpanel.formula.evaluate import Evaluator
from spillpanel.formula.specification import ONLY_GROUP, Specification
from spillpanel.linear.covariances.base import ErrorOptions
from spillpanel.linear.model import FormulaModel
from spillpanel.models.dynamic_panel import roles
from spillpanel.models.dynamic_panel.diagnosis import finish
from spillpanel.models.dynamic_panel.fitting import Fit
from spillpanel.models.dynamic_panel.options import FitOptions
from spillpanel.models.dynamic_panel.results import DynamicPanelResults
from spillpanel.models.dynamic_panel.sample import Variables
from spillpanel.networks.network import Network


class DynamicPanel(FormulaModel[Variables]):
    """The GMM estimators of Arellano and Bond (1991) and Blundell and Bond (1998).

    They suit many units and few periods, and follow the conventions of Stata's
    ``xtabond2, robust``. Build a model with `from_formula`.

    Examples
    --------
    >>> import spillpanel as spp
    >>> counties = spp.datasets.load("counties").data
    >>> model = spp.DynamicPanel.from_formula(
    ...     "murdrate ~ lag(murdrate) + endog(arrestrate) + exog(execs)",
    ...     counties, "county", "year")
    >>> model.instruments
    'gmm(murdrate, 2) + gmm(arrestrate, 2) + iv(execs, equation="transformed")'
    """

    def __init__(self, specification: Specification, time_effects: bool, by_default: bool) -> None:
        super().__init__(specification)
        check_choice("time_effects=", time_effects, [True, False])
        roles.check_formula(specification, by_default)
        if by_default:
            listed = {ONLY_GROUP: roles.default_instruments(specification)}
            self._specification = specification.changed(instruments=listed)
        self._time_effects = time_effects
        self._by_default = by_default
        self._built = self._build()
        self._names = [column.name for column in self._built.design.regressors]

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        unit: Hashable | None = None,
        time: Hashable | None = None,
        networks: Mapping[str, Network] | None = None,
        instruments: str | None = None,
        time_effects: bool = True,
        *,
        freq: int | str | None = None,
        weights: Any = None,
        subset: Any = None,
        context: Mapping[str, Any] | None = None,
    ) -> DynamicPanel:
        """Build the model. A formula is code: never pass one from a source you do not trust.

        Parameters
        ----------
        formula : str
            Such as ``"n ~ lag(n, 1:2) + endog(w) + exog(k)"``.
        data : Panel or DataFrame
            One row for each unit and period.
        unit, time, freq : optional
            As in `Panel`, for a frame.
        networks : dict, optional
            The networks, under the names that the formula and the instruments use.
        instruments : str, optional
            The whole list, as groups joined by ``+``: ``gmm(x, first=1, last=None,
            collapse=False, equation="both")`` for lags of x, and ``iv(z, equation="both")`` for z
            itself. ``equation`` may be ``"transformed"`` or ``"levels"``. By default the list
            follows from ``exog()`` and ``endog()``; other regressors are predetermined.
        time_effects : bool
            Add period dummies, as regressors and instruments. ``params`` leaves them out.
        weights : str or Series, optional
            Analytic weights, constant within each unit. Rows whose weight is zero or missing are
            dropped; negative is refused.
        subset : str or Series, optional
            The rows to fit, as for `DataFrame.query` or as true and false. Lags, network terms and
            ``gmm()`` instruments still come from all rows.
        context : dict, optional
            Functions and constants for the formula. By default, those of the calling scope.

        Returns
        -------
        DynamicPanel
        """
        panel = as_panel(data, unit, time, freq)
        specification = Specification.of(
            formula, panel, networks, context, weights, subset, instruments
        )
        return cls(specification, time_effects, instruments is None)

    @property
    def instruments(self) -> str:
        """The list of instruments, which can be edited and passed as ``instruments=``."""
        return " + ".join(group.label for group in self._specification.instrument_lists[ONLY_GROUP])

    def fit(
        self,
        system: bool = False,
        transform: str = "fd",
        steps: int | str = 2,
        first_weight: str = "full",
        cluster_by: Any = None,
        *,
        cov_type: str | None = None,
        diagnostics: bool = True,
        **cov_options: Any,
    ) -> DynamicPanelResults:
        """Estimate the coefficients.

        Parameters
        ----------
        system : bool
            Add the equation in levels. That is far more precise for a persistent outcome, but
            needs units that start at their long-run level, which the fit tests.
        transform : {"fd", "fod"}
            First differences, or forward orthogonal deviations, which lose fewer rows to gaps.
        steps : {2, 1, "iterated"}
            GMM steps. After more than one, the errors have Windmeijer's correction.
        first_weight : {"full", "block", "identity"}
            The errors' covariance that the first step assumes: xtabond2's ``h(3)``, ``h(2)`` (as
            in ``xtdpdsys``) and ``h(1)``.
        cluster_by : str or list, optional
            A column that groups the units. The errors and the second step then follow its groups.
        cov_type : {None, "cluster", "network"}
            Both allow any variance, and any dependence within a unit.
        diagnostics : bool
            Run the tests of the summary, and warn where they reject.
        **cov_options
            The options of ``"network"``: ``cov_network`` and ``radius``.

        Returns
        -------
        DynamicPanelResults
        """
        errors = ErrorOptions.of(cov_type, cluster_by=cluster_by, **cov_options)
        options = FitOptions(system, transform, steps, first_weight, diagnostics, errors)
        fit = Fit(self._equation, options)
        doubts = [] if self._by_default else roles.unused_marks(self._specification)
        found = finish(fit, doubts, self._by_default)
        result = DynamicPanelResults(self._with_names(fit.sample.names), options, found)
        warn(*result.warnings)
        return result

    def _rebuilt(self, specification: Specification) -> DynamicPanel:
        return DynamicPanel(specification, self._time_effects, self._by_default)

    def _with_instruments(self, instruments: str | None) -> DynamicPanel:
        listed = None if instruments is None else {ONLY_GROUP: instruments}
        specification = self._specification.changed(instruments=listed)
        return DynamicPanel(specification, self._time_effects, instruments is None)

    def _build(self) -> Variables:
        return Variables(Evaluator(self._specification), self._time_effects)
