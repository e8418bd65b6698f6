"""Descriptive statistics of the rows that a fit used."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.data.frames import column, name_list
from spillpanel.data.labels import encode_ids
from spillpanel.errors import counted, shown
from spillpanel.formula.design import Design, in_sample
from spillpanel.formula.nodes import uses
from spillpanel.report.foreign import stored_labels
from spillpanel.report.labels import Labels
from spillpanel.report.layout import Layout, number, simple_layout
from spillpanel.report.table import Table

_HEADS = {
    "mean": "Mean",
    "std": "SD",
    "between_std": "Between SD",
    "within_std": "Within SD",
    "min": "Min",
    "max": "Max",
}


class Descriptives(Table):
    """What a result's ``describe()`` returns. It prints and saves like any table.

    Examples
    --------
    >>> import spillpanel as spp
    >>> result = spp.regress("CRIME ~ INC", spp.datasets.load("columbus").data)
    >>> result.describe().statistics["mean"].round(1).to_dict()
    {'CRIME': 35.1, 'INC': 14.4}
    """

    def __init__(self, layout: Layout, statistics: pd.DataFrame) -> None:
        super().__init__(layout)
        self._statistics = statistics

    @property
    def statistics(self) -> pd.DataFrame:
        """By variable, the unrounded ``mean``, ``std``, ``min`` and ``max``.

        With units, the last three also come as ``between_std``, ``within_std`` and so on.
        """
        return self._statistics.copy()


def describe_sample(
    design: Design,
    names: Sequence[str],
    by: Hashable | None,
    weighted: bool,
    labels: Labels,
    digits: int,
    **style: Any,
) -> Descriptives:
    """``names`` are among the design's columns, and ``style`` holds fields of the `Layout`."""
    units = _units(design, by)
    weights = np.ones(len(design.rows))
    if weighted and design.weights is not None:
        weights = design.weights
    columns = {c.name: c for c in [*design.outcomes, *design.regressors, *design.instruments]}
    rows = [_statistics(in_sample(columns[n].values, design.rows), weights, units) for n in names]
    frame = pd.DataFrame(rows, pd.Index(names, name="variable"))
    shown_keys = [key for key in _HEADS if key in frame]
    body = (
        [labels.term(name), *(number(figures[key], digits) for key in shown_keys)]
        for name, figures in zip(names, rows, strict=True)
    )
    layout = simple_layout(["", *(labels.exact(_HEADS[key]) for key in shown_keys)], body)
    note = f"{counted(len(design.rows), 'observation')}."
    if units is not None:
        kind = "unit" if by is None else "group"
        note = (
            f"{note[:-1]} of {counted(int(units.max()) + 1, kind)}. Between: the {kind}s' means. "
            f"Within: the deviations from them."
        )
    if weighted and design.weights is not None:
        note += f" Weighted by {design.selection.weights_name}."
    notes = (note, *name_list(style.pop("notes")))
    return Descriptives(replace(layout, notes=notes, **style), frame)


def variable_labels(design: Design) -> dict[str, str]:
    """The data's labels of the columns that the formula reads, under the names that it uses."""
    specification = design.specification
    stored = {group: stored_labels(p._frame) for group, p in specification.panels.items()}
    labels = {}
    for node in specification.nodes[design.group].values():
        for use in uses(node):
            name = str(use.column)
            label = stored[use.group].get(name)
            if label and use.group == design.group:
                labels[name] = label
            elif label:
                labels[f"{use.group}.{name}"] = f"{label} of {use.group}"
    return labels


def _units(design: Design, by: Hashable | None) -> np.ndarray | None:
    """The code of each row's unit, from 0 without gaps."""
    index = design.panel._rows
    if by is not None:
        values = column(design.panel._frame, by, "by= column")
        own = values.take(in_sample(index.order, design.rows))
        codes = encode_ids(own, f"by= column {shown(by)}")[0]
    elif design.has_periods:
        codes = in_sample(index.unit, design.rows)
    else:
        return None
    return pd.factorize(codes)[0]


def _statistics(
    values: np.ndarray, weights: np.ndarray, units: np.ndarray | None
) -> dict[str, float]:
    """As in Stata's xtsum: between is each unit's mean once, within is x - mean_i + mean."""
    mean = float(np.average(values, weights=weights))
    found = {"mean": mean, **_spread(values, weights, "")}
    if units is not None:
        totals = np.bincount(units, weights)
        means = np.bincount(units, weights * values) / totals
        found |= _spread(means, totals / np.bincount(units), "between_")
        found |= _spread(values - means[units] + mean, weights, "within_")
    return found


def _spread(values: np.ndarray, weights: np.ndarray, prefix: str) -> dict[str, float]:
    """The standard deviation is that of Stata's analytic weights, with n - 1."""
    count = len(values)
    squares = np.average((values - np.average(values, weights=weights)) ** 2, weights=weights)
    # What is left of a constant is the rounding of its means.
    squares = 0.0 if np.sqrt(squares) <= 1e-13 * np.abs(values).max() else squares
    std = np.sqrt(squares * count / (count - 1)) if count > 1 else np.nan
    return {f"{prefix}std": std, f"{prefix}min": values.min(), f"{prefix}max": values.max()}
