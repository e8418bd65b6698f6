"""One equation's unit and cluster-period effects, and what they imply for other rows."""

from typing import Protocol

import numpy as np
import pandas as pd

from spillpanel.data.labels import match
from spillpanel.errors import counted, listed
from spillpanel.estimation.effects.absorbed import Absorbed, connected_sets
from spillpanel.formula.columns import DesignColumn
from spillpanel.formula.design import Design
from spillpanel.formula.evaluate import Evaluator
from spillpanel.formula.new_rows import NewRows


class PanelSample(Protocol):
    """``in_levels`` has the unit effects, and after them any effects of the cells."""

    design: Design
    columns: list[DesignColumn]

    @property
    def panel_units(self) -> np.ndarray: ...

    @property
    def in_levels(self) -> Absorbed: ...


class FittedEffects:
    """Least-squares effects at ``params``. A cell is one cluster in one period.

    With period effects, unit effects average zero in each set of units that cells tie together.
    """

    def __init__(self, equation: PanelSample, params: np.ndarray) -> None:
        design = equation.design
        self._group = design.group
        self._index = design.panel._rows
        self._units = equation.panel_units
        self.has_cells = len(equation.in_levels.factors) > 1
        slopes = params[-len(equation.columns) :]
        left = design.stack(design.outcomes)[0] - slopes @ design.stack(equation.columns)
        factors = equation.in_levels.factors
        self._by_unit, *by_cell = equation.in_levels.fit(left)[0]
        if not self.has_cells:
            return
        # Cells are numbered here by cluster and then period, so that they can be searched.
        period = self._index.period[design.rows]
        span = int(period.max()) + 1
        keys = np.empty(factors[1].size, dtype=np.intp)
        keys[factors[1].codes] = design.clusters * span + period
        order = np.argsort(keys)
        self._unit_sets, cell_sets = connected_sets(factors[0].codes, factors[1].codes)
        self._cell_sets = cell_sets[order]
        level = np.bincount(self._unit_sets, self._by_unit) / np.bincount(self._unit_sets)
        self._by_unit = self._by_unit - level[self._unit_sets]
        self._by_cell = by_cell[0][order] + level[self._cell_sets]
        self._sizes = np.bincount(factors[1].codes)[order]
        self._cluster, self._period = np.divmod(keys[order], span)
        examples = design.rows[np.unique(design.clusters, return_index=True)[1]]
        self._labels = Evaluator(design.specification).cluster_labels(self._group, examples)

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
        index = part.panel._rows
        rows = part.rows[usable]
        unit = pd.Index(self._units).get_indexer(index.unit[rows])
        typical = 0.0 if self.has_cells else self._by_unit.mean()
        effects = np.where(unit >= 0, self._by_unit[unit], typical)
        doubts = []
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
        cluster = positions[codes]
        period = index.period[rows] - part.shift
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
    span = int(periods.max()) + 1
    cluster = np.maximum(cluster, 0)
    wanted = cluster * span + np.clip(period, 0, span - 1)
    latest = np.searchsorted(clusters * span + periods, wanted, side="right") - 1
    cell = np.maximum(latest, np.searchsorted(clusters, cluster))
    if rule == "last":
        return cell, effects[cell]
    means = np.bincount(clusters, effects) / np.bincount(clusters)
    return cell, np.where(periods[cell] == period, effects[cell], means[cluster])
