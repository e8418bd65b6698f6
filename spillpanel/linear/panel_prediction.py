"""Predict new rows of a panel, one step ahead."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.errors import SpillpanelError, counted, listed, unknown, warn
from spillpanel.formula.new_rows import NewRows
from spillpanel.formula.specification import ONLY_GROUP
from spillpanel.linear.model import FormulaModel
from spillpanel.networks.network import Network


def predict(
    model: Any,
    parts: Mapping[str, Any],
    data: Any,
    networks: Mapping[str, Network] | None,
    rule: str,
) -> dict[str, pd.Series]:
    """The predictions of each equation among the results ``parts`` that has new rows."""
    tables = _tables(model, data)
    wanted = {group: part for group, part in parts.items() if group in tables}
    if not wanted:
        raise SpillpanelError(
            f"There are no new rows for a group with an equation. Add some for {listed(parts)}."
        )
    for part in wanted.values():
        part._effects()  # After unpickling, this is when center() and the like learn the fit.
    new = NewRows(model._specification, tables, networks)
    predictions = {group: _predict(part, group, new, rule) for group, part in wanted.items()}
    warn(*dict.fromkeys(new.doubts))
    return predictions


def _predict(result: Any, group: str, new: NewRows, rule: str) -> pd.Series:
    design = result._design()
    part = new.extensions[group]
    columns = new.regressors(group, design, result._fitted_equations()[group].spans_intercept)
    # The effects take up any intercept.
    names = result._sample().slope_names
    regressors = np.array([columns[name] for name in names])
    causes = dict(zip(names, np.isnan(regressors), strict=True))
    causes["the cluster"] = new.evaluator.clusters(group)[part.rows] < 0
    usable = ~np.logical_or.reduce(list(causes.values()))
    effects, doubts = result._effects().on_new_rows(new, usable, rule)
    values = np.full(len(usable), np.nan)
    values[usable] = result._params[-len(names) :] @ regressors[:, usable] + effects
    # The first periods only supply lags, so nobody expects a prediction there.
    start = design.panel._rows.period[design.rows[0]] + part.shift
    lost = ~usable & ((part.panel._rows.period[part.rows] >= start) | ~usable.any())
    if lost.any():
        names = [name for name, missing in causes.items() if missing[lost].any()]
        doubts.append(
            f"No prediction for {counted(int(lost.sum()), 'row')}, with no value or an unseen "
            f"category in {listed(names)}. Predictions go one step: lags must be observed, in "
            "the fitted data or the new rows."
        )
    new.doubts += [f"{group}: {doubt}" if group else doubt for doubt in doubts]
    return pd.Series(values, index=part.index.copy(), name="prediction")


def _tables(model: Any, data: Any) -> Mapping[str, Any]:
    groups = model._specification.panels
    if isinstance(data, Mapping) and ONLY_GROUP not in groups:
        for group in data.keys() - groups.keys():
            raise unknown("group", group, groups)
        return data
    if not isinstance(model, FormulaModel):
        raise SpillpanelError(
            f"Give a system's new rows as a dict by group, with keys from {listed(groups)}."
        )
    return {model._group: data}
