"""Predict new rows from a fit with absorbed effects."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.data.labels import match
from spillpanel.errors import counted, listed, warn
from spillpanel.estimation.effects.absorbed import Absorbed, connected_sets
from spillpanel.formula.evaluate import Evaluator
from spillpanel.formula.new_rows import NewRows
from spillpanel.formula.specification import ONLY_GROUP, Specification
from spillpanel.linear.sample import EstimationSample


def predict_rows(
    specification: Specification,
    sample: EstimationSample[Absorbed],
    params: np.ndarray,
    data: Any,
    networks: Any,
) -> pd.Series:
    """The fit on the rows of ``data``; NaN, with a warning, where something is unknown."""
    design = sample.design
    new = NewRows(specification, {ONLY_GROUP: data}, networks)
    part = new.extensions[ONLY_GROUP]
    columns = new.regressors(ONLY_GROUP, design, sample.effects.constant)
    slopes = params[-len(sample.columns) :]
    values = slopes @ np.array([columns[name] for name in sample.slope_names])
    unknown = [name for name in sample.slope_names if np.isnan(columns[name]).any()]
    if sample.has_intercept:
        values += params[0]
    if design.absorbed:
        rest = design.stack(design.outcomes)[0] - slopes @ design.stack(sample.columns)
        levels = list(_levels(Evaluator(specification), sample, new))
        for groups, effects, level in zip(
            design.absorbed, sample.effects.fit(rest)[0], levels, strict=True
        ):
            values += np.append(effects, np.nan)[level]
            unknown += [f"the effects for {groups.name}"] if (level < 0).any() else []
        for other, level in zip(design.absorbed[1:], levels[1:], strict=True):
            # Levels that no rows tie together have no sum that the data could tell.
            first_sets, other_sets = connected_sets(design.absorbed[0].codes, other.codes)
            apart = (first_sets[levels[0]] != other_sets[level]) & ~np.isnan(values)
            values[apart] = np.nan
            unknown += [f"the effects for {other.name}"] if apart.any() else []
    if unknown:
        new.doubts.append(
            f"No prediction for {counted(int(np.isnan(values).sum()), 'row')}, with no value, or a "
            f"level that the fit never saw, in {listed(unknown)}."
        )
    warn(*dict.fromkeys(new.doubts))
    return pd.Series(values, index=part.index.copy(), name="prediction")


def _levels(
    fitted: Evaluator, sample: EstimationSample[Absorbed], new: NewRows
) -> Iterator[np.ndarray]:
    """For each set of effects, every new row's level among the fitted ones, or -1."""
    design = sample.design
    part = new.extensions[ONLY_GROUP]
    terms = [*design.formula.absorbed, *filter(None, [design.formula.cluster])]
    for position, (term, groups) in enumerate(zip(terms, design.absorbed, strict=True)):
        examples = design.rows[np.unique(groups.codes, return_index=True)[1]]
        known, distinct = pd.factorize(fitted.labels(ONLY_GROUP, term, examples))
        codes, labels = pd.factorize(new.evaluator.labels(ONLY_GROUP, term, part.rows))
        positions = match(pd.Index(labels), pd.Index(distinct), "the new rows", "the fitted data")
        level = np.append(positions, -1)[codes]
        if position == len(design.formula.absorbed):  # cluster_time: the period counts too
            cells = pd.MultiIndex.from_arrays([known, design.panel._rows.period[examples]])
            periods = part.panel._rows.period[part.rows] - part.shift
            level = cells.get_indexer(pd.MultiIndex.from_arrays([level, periods]))
        yield level
