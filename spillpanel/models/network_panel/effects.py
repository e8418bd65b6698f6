"""One equation's unit and cluster-period effects, and what they imply for other rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from spillpanel.data.labels import match
from spillpanel.errors import counted, listed
from spillpanel.estimation.effects.absorbed import connected_sets, fit_effects
from spillpanel.estimation.groups import compact
from spillpanel.formula.evaluate import Evaluator
from spillpanel.formula.new_rows import NewRows


class Effects:
    """Least-squares effects at ``params``. A cell is one cluster in one period.

    With period effects, unit effects average zero in each set of units that cells tie together.
    """

    def __init__(self, model: Any, params: np.ndarray) -> None:
        equation, self._group = model._equation, model._group
        design, self._index = equation.design, equation.panel._rows
        self.has_cells = bool(model._time_effects)
        left = design.stack(design.outcomes)[0] - params @ design.stack(equation.columns)
        self._units, unit = np.unique(self._index.unit[design.rows], return_inverse=True)
        if not self.has_cells:
            self._by_unit = fit_effects(left, [unit])[0][0]
            return
        period = self._index.period[design.rows]
        self._span = int(period.max()) + 1
        keys = design.clusters * self._span + period
        cell, count = compact(keys, int(keys.max()) + 1)
        by_unit, by_cell = fit_effects(left, [unit, cell])[0]
        self._unit_sets, self._cell_sets = connected_sets(unit, cell)
        level = np.bincount(self._unit_sets, by_unit) / np.bincount(self._unit_sets)
        self._by_unit = by_unit - level[self._unit_sets]
        self._by_cell = by_cell + level[self._cell_sets]
        self._keys, self._sizes = np.empty(count, dtype=np.intp), np.bincount(cell)
        self._keys[cell] = keys
        self._cluster, self._period = np.divmod(self._keys, self._span)
        examples = design.rows[np.unique(design.clusters, return_index=True)[1]]
        self._labels = Evaluator(model._specification).cluster_labels(self._group, examples)

    def of_units(self) -> pd.Series:
        return pd.Series(self._by_unit, self._index.units[self._units], name="effect", copy=True)

    def of_cells(self) -> pd.Series:
        names = ["cluster", "period"]
        if not self.has_cells:
            return pd.Series([], pd.MultiIndex.from_arrays([[], []], names=names), float, "effect")
        levels = [self._labels[self._cluster], self._index.period_labels.loc[self._period]]
        index = pd.MultiIndex.from_arrays(levels, names=names)
        return pd.Series(self._by_cell, index, name="effect", copy=True)

    def on_new_rows(
        self, new: NewRows, usable: np.ndarray, rule: str
    ) -> tuple[np.ndarray, list[str]]:
        """The sum of both effects on the ``usable`` new rows, and doubts about guessed ones."""
        part = new.extensions[self._group]
        index, rows = part.panel._rows, part.rows[usable]
        unit = pd.Index(self._units).get_indexer(index.unit[rows])
        typical = 0.0 if self.has_cells else self._by_unit.mean()
        effects, doubts = np.where(unit >= 0, self._by_unit[unit], typical), []
        if (unit < 0).any():
            ids = index.units[np.unique(index.unit[rows][unit < 0])]
            doubts.append(
                f"The fit has no effect for {counted(len(ids), 'unit')}: {listed(ids, 3)}. They "
                "get the average unit's, and are isolates in a network that lacks them."
            )
        if not self.has_cells or not len(rows):
            return effects, doubts
        codes = new.evaluator.clusters(self._group)[rows]
        _, first, codes = np.unique(codes, return_index=True, return_inverse=True)
        labels = new.evaluator.cluster_labels(self._group, rows[first])
        positions = match(labels, self._labels, "the new rows", "the fitted clusters")
        cluster, period = positions[codes], index.period[rows] - part.shift
        known = cluster >= 0
        cell, found = _look_up(self._cluster, self._period, self._by_cell, cluster, period, rule)
        if not known.all():
            found[~known] = self._period_averages(period[~known], rule)
            doubts.append(
                f"The fit has no effect for {counted(int((positions < 0).sum()), 'cluster')}: "
                f"{listed(labels[positions < 0], 3)}. They get the average over all units."
            )
        apart = known & (unit >= 0) & (self._unit_sets[unit] != self._cell_sets[cell])
        if apart.any():
            doubts.append(
                f"In {counted(int(apart.sum()), 'row')}, a unit is in a cluster that no mover ties "
                "to its old one. It is assumed to keep its distance from the cluster's average."
            )
        return effects + found, doubts

    def _period_averages(self, period: np.ndarray, rule: str) -> np.ndarray:
        """The effect on the average unit, for a cluster that the fit never saw."""
        periods, codes = np.unique(self._period, return_inverse=True)
        means = np.bincount(codes, self._sizes * self._by_cell) / np.bincount(codes, self._sizes)
        return _look_up(0 * periods, periods, means, 0 * period, period, rule)[1]


def _look_up(
    clusters: np.ndarray,
    periods: np.ndarray,
    effects: np.ndarray,
    cluster: np.ndarray,
    period: np.ndarray,
    rule: str,
) -> tuple[np.ndarray, np.ndarray]:
    """Among sorted cells, each row's own, else its cluster's latest before, else its first.

    Returns that cell and the row's effect. Rows of cluster -1 get arbitrary ones.
    """
    span, cluster = int(periods.max()) + 1, np.maximum(cluster, 0)
    wanted = cluster * span + np.clip(period, 0, span - 1)
    latest = np.searchsorted(clusters * span + periods, wanted, side="right") - 1
    cell = np.maximum(latest, np.searchsorted(clusters, cluster))
    if rule == "last":
        return cell, effects[cell]
    means = np.bincount(clusters, effects) / np.bincount(clusters)
    return cell, np.where(periods[cell] == period, effects[cell], means[cluster])
