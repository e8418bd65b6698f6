"""One equation's sample with its effects removed: what every instrument set starts from."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np

from spillpanel.data.frames import column as frame_column
from spillpanel.data.labels import encode
from spillpanel.errors import SpillpanelError, counted, listed, shown
from spillpanel.estimation.effects.forward import PanelTransform
from spillpanel.estimation.linear import independent_columns
from spillpanel.formula.columns import DesignColumn
from spillpanel.formula.design import build_design, in_sample
from spillpanel.formula.evaluate import Evaluator
from spillpanel.linear.collinearity import independent_regressors


class Equation:
    """The transformed ``outcome`` and ``regressors``, and the centred instrument ``sources``.

    ``columns`` and ``source_columns`` are their raw counterparts, without the dropped ones.
    """

    def __init__(self, evaluator: Evaluator, group: str, time_effects: bool) -> None:
        self.panel = evaluator.specification.panels[group]
        self.cluster_term = evaluator.specification.formulas[group].cluster
        self.design = design = build_design(evaluator, group, unit_effects=True)
        self.doubts = list(design.doubts)
        if len(design.outcomes) != 1:
            raise SpillpanelError("The outcome gives several columns. Use an outcome with one.")
        index = self.panel._rows
        clusters = design.clusters if time_effects else None
        unit, period = in_sample(index.unit, design.rows), in_sample(index.period, design.rows)
        self.transform = PanelTransform(unit, period, clusters)
        self._check_size(1)

        count = 1 + len(design.regressors)
        centred = design.stack([*design.outcomes, *design.regressors, *design.instruments])
        level = self.transform.centre(centred)
        transformed = self.transform.apply(centred[:count], level[:count])
        self.outcome = transformed[0]
        if not self.outcome.any():
            raise SpillpanelError(
                f"The outcome {design.outcomes[0].name} does not vary once {self._effects} are "
                "removed. Use an outcome that changes within units, or coarser clusters."
            )
        kept, doubts = independent_regressors(
            transformed[1:], design.regressors, f"the {self._effects}"
        )
        self.doubts += doubts
        self.columns = [
            column for column, keep in zip(design.regressors, kept, strict=True) if keep
        ]
        self.regressors = _rows_of(transformed[1:], kept)
        self._check_size(len(self.columns))
        exogenous = kept & ~np.array([column.term.endogenous for column in design.regressors])
        self._choose_sources(centred[1:], exogenous)

    def facts(self) -> dict[str, Any]:
        """Plain values that describe the sample, for a result to keep without the data."""
        rows, calendar = self.transform.rows, self.panel._rows.calendar
        return {
            "rows": len(self.panel),
            "lost": dict(self.design.lost),
            "units": rows.n_units,
            "unit_name": self.panel.unit,
            "periods": len(rows.periods),
            "span": [calendar.label(rows.periods[at].period) for at in (0, -1)],
            "step": calendar.describe_step(),
            "balanced": rows.balanced,
            "time_effects": self.transform.effects is not None,
            "cluster_name": None if self.cluster_term is None else self.cluster_term.name,
            "clusters": self.transform.n_clusters,
            "endogenous": [column.name for column in self.columns if column.term.endogenous],
            "outside": [c.name for c in self.source_columns if c.term not in self._own_terms],
            "networks": {name: asdict(facts) for name, facts in self.design.networks.items()},
        }

    @cached_property
    def units(self) -> np.ndarray:
        """The panel's code for each of the sample's units."""
        units = np.empty(self.transform.rows.n_units, dtype=np.intp)
        units[self.transform.rows.unit] = in_sample(self.panel._rows.unit, self.design.rows)
        return units

    def level_residuals(self, params: np.ndarray) -> np.ndarray:
        residuals = self.design.outcomes[0].values.copy()
        for coefficient, column in zip(params, self.columns, strict=True):
            residuals -= coefficient * column.values
        return self.transform.within(in_sample(residuals, self.design.rows))

    def level_slopes(self, weights: np.ndarray) -> np.ndarray:
        """Each raw regressor's sum over the sample, under ``weights``."""
        return np.array([in_sample(c.values, self.design.rows) @ weights for c in self.columns])

    def raw_sources(self, period: int) -> np.ndarray:
        """The sources' values for the sample's units, dropped rows included; 0 for none."""
        index = self.panel._rows
        values = [index.by_unit(c.values, period).take(self.units) for c in self.source_columns]
        return np.nan_to_num(np.array(values), copy=False)

    def error_groups(self, name: Hashable | None) -> np.ndarray | None:
        """Each unit's code in the column ``name``; None if that is no coarser than the units."""
        if name is None:
            return None
        rows, index = self.transform.rows, self.panel._rows
        values = frame_column(self.panel._frame, name, "cluster_by= column")
        codes, labels = encode(values.take(in_sample(index.order, self.design.rows)))
        groups = np.empty(rows.n_units, dtype=np.intp)
        groups[rows.unit] = codes
        for wrong, fault, remedy in (
            (codes < 0, "is missing for", "Fill it in, or drop those rows"),
            (groups[rows.unit] != codes, "changes within", "Give each unit its first value"),
        ):
            if wrong.any():
                units = self.units[np.unique(rows.unit[wrong])]
                raise SpillpanelError(
                    f"The cluster_by= column {shown(name)} {fault} {counted(len(units), 'unit')}, "
                    f"first {shown(index.units[units[0]])}. Errors are clustered on whole units. "
                    f"{remedy}."
                )
        if len(labels) <= len(self.columns):
            raise SpillpanelError(
                f"The cluster_by= column {shown(name)} has {counted(len(labels), 'value')}, too "
                f"few for {counted(len(self.columns), 'coefficient')}. Cluster on a finer column."
            )
        return None if len(labels) == rows.n_units else groups

    @property
    def _own_terms(self) -> set[Any]:
        return {column.term for column in self.design.regressors}

    @property
    def _effects(self) -> str:
        if self.transform.effects is None:
            return "unit effects"
        return (
            "unit and " + ("period" if self.cluster_term is None else "cluster-period") + " effects"
        )

    def _check_size(self, n_regressors: int) -> None:
        rows, clusters = self.transform.rows, self.transform.n_clusters
        if rows.n_units - clusters <= n_regressors:
            raise SpillpanelError(
                f"The sample is too small: {counted(rows.n_units, 'unit')} in "
                f"{counted(clusters, 'cluster')}. Units are compared within their cluster, so "
                f"units minus clusters must exceed the {counted(n_regressors, 'regressor')}. "
                "Use more units, coarser clusters or fewer regressors."
            )
        if rows.n_transformed - self.transform.effects_rank <= n_regressors:
            raise SpillpanelError(
                f"The sample is too small: {self._effects} and the regressors use up all "
                f"{rows.n_rows:,} rows. Use more periods or units, or coarser clusters."
            )

    def _choose_sources(self, centred: np.ndarray, exogenous: np.ndarray) -> None:
        """Exogenous regressors instrument themselves; outside instruments stand in for the rest."""
        candidates: list[DesignColumn] = [*self.design.regressors, *self.design.instruments]
        used = np.append(exogenous, np.ones(len(self.design.instruments), dtype=bool))
        if self.design.instruments:
            chosen = centred[used]
            redundant = np.flatnonzero(used)[~independent_columns(chosen @ chosen.T)]
            redundant = redundant[redundant >= len(exogenous)]
            used[redundant] = False
            if len(redundant):
                names = listed(candidates[at].name for at in redundant)
                self.doubts.append(
                    f"Dropped {counted(len(redundant), 'instrument')}, absorbed by the period "
                    f"effects or collinear with others: {names}."
                )
        self.sources = _rows_of(centred, used)
        self.source_columns = [column for column, use in zip(candidates, used, strict=True) if use]
        if len(self.sources) < len(self.columns):
            endogenous = [column.name for column in self.columns if column.term.endogenous]
            outside = counted(used[len(exogenous) :].sum(), "usable outside instrument")
            raise SpillpanelError(
                f"The model is not identified: {counted(len(endogenous), 'endogenous regressor')} "
                f"({listed(endogenous)}) but {outside}. Add instruments that are not regressors "
                "and vary within clusters, as in [x ~ z1 + z2]."
            )


def _rows_of(values: np.ndarray, kept: np.ndarray) -> np.ndarray:
    return values if kept.all() else values[kept]
