"""Local projections: one regression for the outcome at each horizon (Jordà, 2005)."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.data.frames import name_list
from spillpanel.data.limits import MOST_HORIZON, check_at_most
from spillpanel.data.panel import as_panel
from spillpanel.errors import SpillpanelError, check_choice, listed, warn
from spillpanel.formula.evaluate import Evaluator
from spillpanel.formula.functions import visible_names
from spillpanel.formula.naming import as_typed, right_side
from spillpanel.formula.restrictions import find_name
from spillpanel.formula.specification import ONLY_GROUP, Specification
from spillpanel.linear.covariances.base import Covariance, ErrorOptions
from spillpanel.linear.covariances.over_time import DriscollKraay
from spillpanel.models.regression.equation import Equation
from spillpanel.models.regression.horizons import ResultsByHorizon, horizon_doubts
from spillpanel.models.regression.model import Regression
from spillpanel.networks.network import Network
from spillpanel.progress import progress_bar
from spillpanel.report.plots.paths import plot_bands
from spillpanel.report.regression import by_row_table
from spillpanel.report.table import Table
from spillpanel.results.summary import Summary

_OVERLAP = (
    "A unit's errors overlap from one period to the next, since they span the horizon, and these "
    "standard errors take them to be independent. Pass cluster_by= the unit column, or "
    "cov_type='driscoll-kraay'."
)
_ROUNDING = 1e-14
_EXACT = (
    "The regressors hold this horizon's outcome, so they fit it exactly and leave nothing to "
    "estimate. Leave out the horizon, or those lags of the outcome."
)


class LocalProjections(ResultsByHorizon):
    """What `local_projections` returns: a dict of regressions by horizon. It prints its table.

    Examples
    --------
    >>> import spillpanel as spp
    >>> counties = spp.datasets.load("counties").data
    >>> found = spp.local_projections("murdrate ~ execs + absorb(county) + absorb(year)", counties,
    ...                               "county", "year", horizons=2, cluster_by="state")
    >>> found.to_frame()["horizon"].tolist()
    [0, 1, 2]
    """

    _cumulative = False

    def __getitem__(self, key: Any) -> Any:
        if self._cumulative and key == -1:
            raise self._no_result(key, "Changes start from that period, so every effect is 0.")
        return super().__getitem__(key)

    def table(self, keep: Any = None, **options: Any) -> Table:
        """The paths as a table, with a row for each horizon and a column for each term.

        Parameters
        ----------
        keep : str or list of str, optional
            The terms to show; by default all.
        **options
            ``drop``, ``order``, ``labels``, ``below``, ``alpha``, ``stars``, ``digits``,
            ``caption``, ``label`` and ``notes``, as in `regression_table`.

        Returns
        -------
        Table
        """
        results = [self._results.get(horizon) for horizon in self._keys]
        warned = [result is not None and bool(result.warnings) for result in results]
        options.setdefault("caption", f"Local projections of {self._outcome()}")
        horizons = [[str(horizon)] for horizon in self._keys]
        return by_row_table(["Horizon"], horizons, results, warned, [], keep=keep, **options)

    def summary(self) -> Summary:
        """The table, and any warning.

        Returns
        -------
        Summary
        """
        return Summary(self.table()._layouts, [f"Warning: {doubt}" for doubt in self.warnings])

    def plot(
        self, term: Any = None, *, alpha: float = 0.05, label: str | None = None, ax: Any = None
    ) -> Any:
        """Draw the path of one or more terms, with pointwise bands.

        A cumulative path passes through 0 at -1, where its changes start.

        Parameters
        ----------
        term : str or list of str, optional
            By default, the formula's first.
        alpha : float, default 0.05
            One minus the bands' coverage.
        label : str, optional
            The name of a single path in the legend, to compare fits on the same axes.
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        Axes
        """
        frame = self.to_frame(alpha).set_index("horizon")
        known = frame["term"].unique().tolist()
        if term is None:
            term = next(name for name in known if name != "Intercept")
        terms = [known[find_name(name, known)] for name in name_list(term)]
        if not terms:
            raise SpillpanelError(f"Name a term to plot: one of {listed(known)}.")
        paths = {}
        for name in terms:
            path = frame.loc[frame["term"] == name, ["estimate", "conf_low", "conf_high"]]
            if self._cumulative:
                path = pd.concat([path, pd.DataFrame(0.0, [-1], path.columns)]).sort_index()
            paths[label if label and len(terms) == 1 else name] = path
        return plot_bands(paths, self._outcome(), alpha, ax)

    def _outcome(self) -> str:
        return next(iter(self.values())).model.endog_names

    def _references(self) -> list[str]:
        return ["jorda2005"]


def local_projections(
    formula: str,
    data: Any,
    unit: Hashable | None = None,
    time: Hashable | None = None,
    networks: Mapping[str, Network] | None = None,
    horizons: int | Iterable[int] = range(9),
    cumulative: bool = False,
    *,
    weights: Any = None,
    subset: Any = None,
    cov_type: str | None = None,
    cluster_by: Any = None,
    freq: int | str | None = None,
    context: Mapping[str, Any] | None = None,
    diagnostics: bool = True,
    **cov_options: Any,
) -> LocalProjections:
    """Trace an effect over time, by regressing later and later outcomes on today's regressors.

    Regressors, weights, effects, clusters and the subset belong to today's row. Each horizon uses
    all the rows that it can.

    Parameters
    ----------
    formula : str
        As in `regress`, with today's outcome on the left.
    data, unit, time, networks
        As in `regress`. The data must be a panel.
    horizons : int or list of int
        Each horizon, or the last of those from 0. Negative ones show earlier trends.
    cumulative : bool
        Take the outcome's change since the period before today's.
    weights, subset, cov_type, cluster_by, freq, context, diagnostics, **cov_options
        As in `regress`. Every horizon gets the same ``cov_lags``, and the nearest one the checks.

    Returns
    -------
    LocalProjections
        ``result[h]`` is the regression at horizon ``h``.

    Examples
    --------
    >>> import spillpanel as spp
    >>> counties = spp.datasets.load("counties")
    >>> found = spp.local_projections(
    ...     "murdrate ~ execs + netmean(execs, border) + absorb(county) + absorb(year)",
    ...     counties.data, "county", "year", counties.networks, horizons=3, cluster_by="state")
    >>> found[3].nobs
    30758
    """
    check_choice("cumulative=", cumulative, [True, False])
    check_choice("diagnostics=", diagnostics, [True, False])
    errors = ErrorOptions.of(cov_type, cluster_by=cluster_by, **cov_options)
    # The change since the period before is zero in that period.
    keys = [horizon for horizon in _read_horizons(horizons) if not (cumulative and horizon == -1)]
    if not keys:
        raise SpillpanelError("horizons= holds no horizon to fit. Pass some, such as range(9).")
    # The outcome is moved by our lead(), whatever the user has under that name.
    names = {name: value for name, value in visible_names(context).items() if name != "lead"}
    base = Specification.of(
        formula, as_panel(data, unit, time, freq), networks, names, weights, subset
    )
    outcomes = base.formulas[ONLY_GROUP].outcomes
    if len(outcomes) != 1 or len(outcomes[0].factors) != 1:
        raise SpillpanelError("The formula needs one outcome. For a sum or a product, write I().")
    outcome = as_typed(outcomes[0].factors[0])
    title = f"change in {outcomes[0].name}" if cumulative else outcomes[0].name
    covariance = errors.covariance("robust")
    evaluator = Evaluator(base)
    results: dict[int, Any] = {}
    failures = {}
    overlap = False
    for horizon in progress_bar(sorted(keys, key=abs), unit="horizon", leave=False):
        left = _moved(outcome, horizon)
        if cumulative:
            left = f"I({left} - lag({outcome}))"
        specification = base.changed({ONLY_GROUP: f"{left} ~{right_side(formula)}"})
        try:
            model = Regression(specification, evaluator.under(specification))
            model._outcome_name = title
            # Every horizon has much the same shocks and clusters, so the first is checked.
            result = model._fit(errors, diagnostics and not results)
        except SpillpanelError as error:
            failures[horizon] = str(error)
            continue
        if 1 - result.rsquared_within < _ROUNDING:
            failures[horizon] = _EXACT
            continue
        results[horizon] = result
        if horizon and _ignores_overlap(covariance, model._equation):
            overlap = True
        if isinstance(covariance, DriscollKraay) and covariance.cov_lags is None:
            covariance = replace(covariance, cov_lags=covariance.lags(model._equation))
            errors = replace(errors, keywords={"cov_lags": covariance.cov_lags})
        model._built = None  # it is built again on demand, and nine samples would fill the memory
    results = dict(sorted(results.items()))
    doubts = horizon_doubts(results, failures) + ([_OVERLAP] if overlap else [])
    warn(*doubts)
    found = LocalProjections(keys, ["horizon"], results, failures, doubts)
    found._cumulative = cumulative
    return found


def _moved(outcome: str, horizon: int) -> str:
    if horizon < 0:
        return f"lag({outcome}, {-horizon})"
    return f"lead({outcome}, {horizon})" if horizon else outcome


def _ignores_overlap(covariance: Covariance, sample: Equation) -> bool:
    """Whether the errors take different periods to be independent, as rows or as clusters."""
    if isinstance(covariance, DriscollKraay) or sample.periods.size == 1:
        return False
    return all(sample.periods.around(way) is not None for way in covariance.ways(sample))


def _read_horizons(horizons: Any) -> list[int]:
    found = set()
    for horizon in horizons if np.iterable(horizons) else [horizons]:
        if not hasattr(horizon, "__index__") or isinstance(horizon, bool):
            raise SpillpanelError("horizons= must be whole numbers, such as range(9) or [0, 4, 8].")
        check_at_most("The longest horizon", abs(horizon), 0, MOST_HORIZON)
        found.add(int(horizon))
    if np.iterable(horizons):
        return sorted(found)
    return list(range(check_at_most("horizons", horizons, 0, MOST_HORIZON) + 1))
