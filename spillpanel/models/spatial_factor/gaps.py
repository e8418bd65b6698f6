"""Spatial lags where a neighbour has a gap.

Scaling up the other neighbours' weights would give them credit for the missing one, and shrink the
coefficient by about the share of gaps. The gap gets its fit from the factors instead.
"""

from dataclasses import replace

import numpy as np

from spillpanel.data.limits import check_entries
from spillpanel.estimation.factors import count_factors, fill_holes, principal_components
from spillpanel.formula.columns import DesignColumn
from spillpanel.formula.design import Design
from spillpanel.formula.evaluate import Evaluator
from spillpanel.formula.nodes import NetworkTerm
from spillpanel.formula.specification import ONLY_GROUP

_MOST_FACTORS = 4


def bridge_gaps(evaluator: Evaluator, design: Design) -> tuple[Design, list[str]]:
    """The design with gaps filled in the plain ``netmean`` regressors, and those that changed."""
    regressors = []
    changed = []
    for column in design.regressors:
        node = evaluator.specification.nodes[ONLY_GROUP][column.term.factors[0]]
        bridged = None
        if len(column.term.factors) == 1 and isinstance(node, NetworkTerm) and not node.periods:
            bridged = _bridged(evaluator, column, node)
        regressors.append(column if bridged is None else replace(column, values=bridged))
        changed += [] if bridged is None else [column.name]
    return replace(design, regressors=regressors), changed


def _bridged(evaluator: Evaluator, column: DesignColumn, node: NetworkTerm) -> np.ndarray | None:
    network = evaluator.specification.aligned(node)
    index = network.sources
    values = evaluator.numbers(node.argument)
    periods = [p for p, block in index.blocks.items() if not np.isnan(values[block]).all()]
    job = f"A table of {len(index.units):,} units by {len(periods):,} periods"
    check_entries(job, len(index.units) * len(periods), "Keep the units seen in most periods.")
    table = np.array([index.by_unit(values, period) for period in periods])
    observed = ~np.isnan(table)
    if observed.all():
        return None
    # Before its first value and after its last, a unit may not exist: that is no gap.
    alive = np.logical_or.accumulate(observed) & np.logical_or.accumulate(observed[::-1])[::-1]
    if (alive == observed).all():
        return None
    table = np.where(alive, _filled(table, observed), 0.0)
    means = column.values.copy()
    for at in np.flatnonzero((alive != observed).any(axis=1)):
        period = periods[at]
        sums = network.at(period).links.dot(table[at]) * network.scale(period, alive[at])
        means[index.blocks[period]] = index.on_rows(sums, period)
    return means


def _filled(table: np.ndarray, observed: np.ndarray) -> np.ndarray:
    levels = np.nansum(table, axis=0) / np.maximum(observed.sum(axis=0), 1)
    centred = np.where(observed, table - levels, 0.0)[None]
    eigenvalues = principal_components(centred, 0).eigenvalues
    count = count_factors(eigenvalues, _MOST_FACTORS, "ratio", table.shape[1], len(table))
    return np.where(observed, table, fill_holes(centred, observed, count)[0][0] + levels)
