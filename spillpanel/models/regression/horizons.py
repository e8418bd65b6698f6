"""The same regression for the change over each of several horizons."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.data.cross_section import CrossSection
from spillpanel.data.frames import as_frame, column, name_list
from spillpanel.data.limits import MOST_HORIZON, check_at_most, check_range
from spillpanel.data.pairs import relationship_panel
from spillpanel.errors import SpillpanelError, listed, shown, warn
from spillpanel.formula.evaluate import Evaluator
from spillpanel.formula.functions import visible_names
from spillpanel.formula.naming import right_side
from spillpanel.formula.nodes import Column
from spillpanel.formula.restrictions import find_name
from spillpanel.formula.specification import ONLY_GROUP, Specification
from spillpanel.linear.covariances.base import ErrorOptions
from spillpanel.models.regression.model import Regression
from spillpanel.parallel.runner import summarise_messages
from spillpanel.report.regression import regression_table
from spillpanel.results.collection import ResultsByKey
from spillpanel.results.summary import Summary


def regress_by_horizon(
    formula: str,
    data: Any,
    unit: Hashable | list[Hashable],
    time: Hashable,
    base: Any,
    horizons: int | Sequence[int],
    *,
    along: str | Sequence[Hashable] = (),
    cluster_by: Any = None,
    context: Mapping[str, Any] | None = None,
) -> ResultsByHorizon:
    """Regress the outcome's change from period ``base`` to each horizon on the units' traits.

    Parameters
    ----------
    formula : str
        As in `regress`, with the outcome in levels: ``"log(amount) ~ exposed + absorb(bank)"``.
        The right side takes its values in ``base``.
    data : DataFrame
        One row for each unit and period.
    unit : str or list
        The columns that identify a unit, such as ``["firm", "bank"]``.
    time, base
        The column of periods, and the period that changes start from.
    horizons : int or list of int
        The last horizon, or each one. Negative ones show earlier trends.
    along : str or list, optional
        Controls that enter once for every period up to the horizon, such as ``"demand"``.
    cluster_by, context
        As in `regress`.

    Returns
    -------
    ResultsByHorizon

    Examples
    --------
    >>> import spillpanel as spp
    >>> counties = spp.datasets.load("counties").data
    >>> found = spp.regress_by_horizon("income ~ murdrate + absorb(state)", counties, "county",
    ...                                "year", base=1990, horizons=3, cluster_by="state")
    >>> list(found)
    [1, 2, 3]
    """
    frame = as_frame(data, "data")
    scope = visible_names(context)
    panel = relationship_panel(frame, name_list(unit), time)
    specification = Specification({ONLY_GROUP: formula}, {ONLY_GROUP: panel}, None, scope)
    parsed = specification.formulas[ONLY_GROUP]
    index = panel._rows
    evaluator = Evaluator(specification)
    if len(parsed.outcomes) != 1 or len(parsed.outcomes[0].factors) != 1:
        raise SpillpanelError("The formula needs one outcome, in levels.")
    start = int(index.calendar.locate(pd.Index([base]), "base= argument")[0])
    if start not in index.blocks:
        raise SpillpanelError(
            f"base={shown(base)} is not among the periods {listed(panel.periods)}."
        )
    outcome = evaluator.numbers(specification.nodes[ONLY_GROUP][parsed.outcomes[0].factors[0]])
    paths = {
        name: evaluator.numbers(Column(ONLY_GROUP, str(name), column(frame, name).name))
        for name in name_list(along)
    }

    def later(values: np.ndarray, steps: int) -> np.ndarray:
        return index.on_rows(index.by_unit(values, start + steps), start)

    rows = frame.take(index.order[index.blocks[start]])
    change = f"change in {parsed.outcomes[0].name}".replace("`", "")
    right = right_side(formula)
    keys = _read_horizons(horizons)
    results = {}
    failures = {}
    for horizon in keys:
        if start + horizon not in index.blocks:
            failures[horizon] = "The data have no rows that far from base=. Use fewer horizons."
            continue
        added = {
            f"{n} (+{h})": later(v, h) for n, v in paths.items() for h in range(1, horizon + 1)
        }
        text = f"`{change}` ~ {right}" + "".join(f" + `{name}`" for name in added)
        added[change] = later(outcome, horizon) - later(outcome, 0)
        section = {ONLY_GROUP: CrossSection(rows.assign(**added), numbered=True)}
        try:
            model = Regression(Specification({ONLY_GROUP: text}, section, None, scope))
            results[horizon] = model._fit(ErrorOptions.of(None, cluster_by=cluster_by))
        except SpillpanelError as error:
            failures[horizon] = str(error)
    doubts = horizon_doubts(results, failures)
    warn(*doubts)
    return ResultsByHorizon(keys, ["horizon"], results, failures, doubts)


def horizon_doubts(results: Mapping[int, Any], failures: Mapping[int, str]) -> list[str]:
    """The failures, and each kind of warning once. If nothing was fitted, that is an error."""
    causes = summarise_messages(Counter(failures.values()), "horizon")
    if not results:
        raise SpillpanelError(f"No horizon could be fitted. {causes}")
    doubts = [f"The horizons {listed(sorted(failures))} failed. {causes}"] if failures else []
    kinds: dict[str, str] = {}
    for doubt in (doubt for result in results.values() for doubt in result.warnings):
        kinds.setdefault(re.sub(r"\d[\d.,]*", "#", doubt), doubt)
    return doubts + list(kinds.values())


def _read_horizons(horizons: Any) -> list[int]:
    check_range("horizons", horizons, 2 * MOST_HORIZON + 1)
    found = list(horizons) if np.iterable(horizons) else [horizons]
    if not all(hasattr(horizon, "__index__") for horizon in found) or not any(found):
        raise SpillpanelError("horizons= must be a whole number, or a list of them, other than 0.")
    check_at_most("The longest horizon", max(map(abs, found)), 1, MOST_HORIZON)
    if not np.iterable(horizons):
        found = list(range(min(horizons, 1), max(horizons, -1) + 1))
    return sorted({int(horizon) for horizon in found} - {0})


class ResultsByHorizon(ResultsByKey):
    """What `regress_by_horizon` returns: a dict of results, which `regression_table` takes too.

    Examples
    --------
    >>> import spillpanel as spp
    >>> counties = spp.datasets.load("counties").data
    >>> found = spp.regress_by_horizon("income ~ murdrate", counties, "county", "year", 1990, 2)
    >>> found.to_frame()["term"].tolist()
    ['Intercept', 'murdrate', 'Intercept', 'murdrate']
    """

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The estimates as a table.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the intervals' coverage.

        Returns
        -------
        DataFrame
            A row for each horizon and term.
        """
        parts = [r.tidy(alpha).assign(horizon=h, nobs=r.nobs) for h, r in self.items()]
        return pd.concat(parts).set_index("horizon").reset_index()

    def summary(self) -> Summary:
        """The horizons side by side.

        Returns
        -------
        Summary
        """
        layouts = regression_table(self, statistics="all")._layouts
        return Summary(layouts, [f"Warning: {doubt}" for doubt in self.warnings])

    def plot(
        self, term: str, *, alpha: float = 0.05, label: str | None = None, ax: Any = None
    ) -> Any:
        """Draw a term's path with its band. Repeat on the same axes, with labels, to compare.

        Parameters
        ----------
        term : str
            The coefficient's name.
        alpha : float, default 0.05
            One minus the band's coverage.
        label : str, optional
            The path's name in the legend.
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        Axes
        """
        from spillpanel.report.plots.curves import plot_path

        frame = self.to_frame(alpha)
        terms = frame["term"].unique().tolist()
        outcome = next(iter(self.values())).model.endog_names
        return plot_path(frame[frame["term"] == terms[find_name(term, terms)]], outcome, label, ax)
