"""Regressions with absorbed effects, on a cross-section or a panel."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

from spillpanel.data.cross_section import CrossSection
from spillpanel.data.panel import Panel, as_panel
from spillpanel.errors import SpillpanelError, check_choice, warn
from spillpanel.formula.evaluate import Evaluator
from spillpanel.formula.specification import Specification
from spillpanel.linear.covariances.base import ErrorOptions
from spillpanel.linear.model import FormulaModel
from spillpanel.models.regression.equation import Equation, check_formula
from spillpanel.models.regression.fitting import fit_regression
from spillpanel.models.regression.results import RegressionResults
from spillpanel.networks.network import Network

_NEEDS_PERIODS = re.compile(r"\b(lag|lead|diff|netlag|netmean|cluster_time)\s*\(")


def regress(
    formula: str,
    data: Any,
    unit: Hashable | None = None,
    time: Hashable | None = None,
    networks: Mapping[str, Network] | None = None,
    *,
    weights: Any = None,
    subset: Any = None,
    cov_type: str | None = None,
    cluster_by: Any = None,
    freq: int | str | None = None,
    context: Mapping[str, Any] | None = None,
    diagnostics: bool = True,
    **cov_options: Any,
) -> RegressionResults:
    """Least squares, or with a bracket 2SLS, in the conventions of reghdfe and fixest.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ law + netmean(law, border) + absorb(state) + absorb(year)"``. It is code.
    data : DataFrame or Panel
        The rows.
    unit, time : str, optional
        The columns that identify a row: both for lags and leads, and ``unit`` for a network. They
        add no effect; only ``absorb()`` and ``cluster_time()`` do.
    networks : dict, optional
        The networks, under the names that the formula uses.
    weights : str or Series, optional
        Analytic weights. Rows whose weight is zero or missing are dropped; negative is refused.
    subset : str or Series, optional
        The rows to fit, as for `DataFrame.query` or as true and false. Lags and network terms are
        computed first, on all rows.
    cov_type : str, optional
        ``"robust"`` (HC1), ``"HC0"``, ``"unadjusted"``, ``"cluster"``, ``"jackknife"``,
        ``"network"``, ``"source"`` or ``"driscoll-kraay"``. None is ``"cluster"`` with
        ``cluster_by``, and else ``"robust"``.
    cluster_by : str or list, optional
        The columns to cluster the errors on.
    freq : optional
        The step between periods, as in `Panel`.
    context : dict, optional
        Functions and constants for the formula. By default, those of the calling scope.
    diagnostics : bool
        Check for shocks that linked units share, and for clusters of very unequal size.
    **cov_options
        The options of other covariances: ``cov_network``, ``radius`` and ``cov_lags``.

    Returns
    -------
    RegressionResults

    Notes
    -----
    A clustered covariance is scaled by ``(n - 1) / (n - k) * G / (G - 1)``, where G is the fewest
    clusters and k leaves out effects nested in clusters. Tests use G - 1 degrees of freedom. If
    two-way clustering gives a negative variance, the one-way covariances are added instead, with a
    warning.

    Examples
    --------
    >>> import spillpanel as spp
    >>> counties = spp.datasets.load("counties")
    >>> result = spp.regress(
    ...     "murdrate ~ execs + netmean(execs, border) + absorb(county) + absorb(year)",
    ...     counties.data, "county", "year", counties.networks, weights="popul", cluster_by="state")
    >>> result.df_resid
    45.0
    """
    errors = ErrorOptions.of(cov_type, cluster_by=cluster_by, **cov_options)
    check_choice("diagnostics=", diagnostics, [True, False])
    over_time = cov_type == "driscoll-kraay" or "cov_lags" in cov_options
    needs_periods = over_time or bool(_NEEDS_PERIODS.search(str(formula)))
    panel = _rows(data, unit, time, freq, needs_periods, bool(networks))
    model = Regression(Specification.of(formula, panel, networks, context, weights, subset))
    result = model._fit(errors, diagnostics)
    warn(*result.warnings)
    return result


class Regression(FormulaModel[Equation]):
    """The ``model`` of a `RegressionResults`. An ``evaluator`` may hold terms computed before."""

    _outcome_name: str | None = None

    def __init__(self, specification: Specification, evaluator: Evaluator | None = None) -> None:
        super().__init__(specification)
        check_formula(
            specification, not isinstance(specification.panels[self._group], CrossSection)
        )
        self._built = Equation(evaluator or Evaluator(specification))
        self._names = self._built.names

    @property
    def endog_names(self) -> str:
        """The outcome's name."""
        return self._outcome_name or super().endog_names

    def _build(self) -> Equation:
        return Equation(Evaluator(self._specification))

    def _fit(self, errors: ErrorOptions, diagnostics: bool = False) -> RegressionResults:
        return RegressionResults(self, errors, fit_regression(self._equation, errors, diagnostics))


def _rows(
    data: Any, unit: Any, time: Any, freq: Any, needs_periods: bool, needs_ids: bool
) -> Panel:
    """The data as a panel, as units with ids or as plain rows: the least that the call needs."""
    if time is not None and unit is None and not isinstance(data, Panel):
        raise SpillpanelError(
            "time= needs unit= too, the column of the units that are followed over time. For "
            "period effects alone, leave time= out and write absorb(period)."
        )
    indexed = unit is None and getattr(getattr(data, "index", None), "nlevels", 1) == 2
    if (
        time is not None
        or freq is not None
        or isinstance(data, Panel)
        or (indexed and needs_periods)
    ):
        return as_panel(data, unit, time, freq)
    return CrossSection(data, unit, numbered=unit is None and not needs_ids)
