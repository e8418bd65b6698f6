"""Evaluate fitted formulas on new rows, with the fitted data as their history."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.data.extension import extend
from spillpanel.errors import SpillpanelError, counted, listed
from spillpanel.formula import values as factor_values
from spillpanel.formula.columns import build_columns
from spillpanel.formula.design import Design
from spillpanel.formula.evaluate import Evaluator
from spillpanel.formula.nodes import Column, Expression, NetworkTerm, Node, uses, walk
from spillpanel.formula.specification import Specification
from spillpanel.networks.network import Network


class NewRows:
    """``data`` holds new rows for some groups. The fit's design must be built already."""

    def __init__(
        self,
        specification: Specification,
        data: Mapping[str, Any],
        networks: Mapping[str, Network] | None,
    ) -> None:
        roots = [node for nodes in specification.nodes.values() for node in nodes.values()]
        columns = dict.fromkeys(p for node in roots for p in walk(node) if isinstance(p, Column))
        self.extensions = {
            group: extend(
                specification.panels[group], rows, [c.name for c in columns if c.group == group]
            )
            for group, rows in data.items()
        }
        panels = {group: part.panel for group, part in self.extensions.items()}
        periods = {group: part.periods for group, part in self.extensions.items()}
        self.specification = specification.extended(panels, networks, periods)
        self.evaluator = Evaluator(self.specification)
        self._fitted = Evaluator(specification)
        self.doubts: list[str] = []

    def regressors(
        self, group: str, design: Design, spans_intercept: bool = True
    ) -> dict[str, np.ndarray]:
        """Each regressor on the group's new rows, coded as in ``design``; NaN where unknown."""
        formula = self.specification.formulas[group]
        nodes = self.specification.nodes[group]
        terms = [*formula.regressors, *filter(None, [formula.cluster]), *formula.absorbed]
        roots = [nodes[factor] for term in terms for factor in term.factors]
        self._require_columns(roots)
        for node in dict.fromkeys(part for root in roots for part in walk(root)):
            if isinstance(node, Expression) and node.group in self.extensions:
                self._require_same_values(node)
            if isinstance(node, NetworkTerm):
                self._check_sources(node)
        used = {factor for term in formula.regressors for factor in term.factors}
        levels = {factor: known for factor, known in design.levels.items() if factor in used}
        for factor in used - levels.keys():
            if not isinstance(self.evaluator.value(nodes[factor]), pd.DataFrame):
                self.evaluator.numbers(nodes[factor])
        columns = build_columns(self.evaluator, group, formula.regressors, levels, spans_intercept)
        return {column.name: column.values[self.extensions[group].rows] for column in columns}

    def _require_columns(self, roots: list[Node]) -> None:
        """Refuse to go on without a column whose same-period value a regressor needs."""
        for group, part in self.extensions.items():
            needed = {u.column for r in roots for u in uses(r) if u.group == group and not u.delay}
            lacking = [name for name in part.lacking if name in needed]
            if lacking and (part.origin[part.rows] < 0).any():
                whose = f" of {group!r}" if group else ""
                raise SpillpanelError(
                    f"The new rows{whose} lack {counted(len(lacking), 'column')} that the formula "
                    f"uses in the same period: {listed(lacking)}. Add the values to predict from."
                )

    def _require_same_values(self, node: Expression) -> None:
        """Refuse code like ``x - x.mean()``, whose old values change when rows are added."""
        origin = self.extensions[node.group].origin
        rows = np.flatnonzero(origin >= 0)

        def unchanged(part: Node) -> np.ndarray:
            now = np.asarray(factor_values.take(self.evaluator.value(part), rows))
            before = np.asarray(factor_values.take(self._fitted.value(part), origin[rows]))
            if now.dtype.kind == "f" and before.dtype.kind == "f":
                same = np.isclose(now, before, rtol=1e-9, atol=0, equal_nan=True)
            else:
                texts = [pd.array(side.ravel(), "string").fillna("") for side in (now, before)]
                same = texts[0] == texts[1]
            return np.asarray(np.asarray(same, dtype=bool).reshape(len(rows), -1).all(axis=1))

        if len(rows) and (np.all([*map(unchanged, node.inputs)], axis=0) & ~unchanged(node)).any():
            raise SpillpanelError(
                f"{node.text} depends on other rows, so the new rows would change its meaning. "
                "Use center() or scale(), which remember the fit, or make it a column."
            )

    def _check_sources(self, node: NetworkTerm) -> None:
        """Doubt a mean over a new period that lacks some of the last one's units."""
        source = node.argument.group
        if source not in self.extensions:
            return
        part = self.extensions[source]
        index = part.panel._rows
        offset = self.specification.period_offset(source, node.group) - node.periods
        targets = self.extensions[node.group].periods if node.group in self.extensions else []
        for period in sorted({target + offset for target in targets} & set(part.periods)):
            block = index.blocks[period]
            before = index.blocks.get(period - 1)
            if before is None or (part.origin[block] >= 0).any():
                continue
            if absent := len(np.setdiff1d(index.unit[before], index.unit[block])):
                self.doubts.append(
                    f"{node.text} leaves out {counted(absent, 'unit')} with a row in "
                    f"{index.calendar.label(period - 1)} but none in "
                    f"{index.calendar.label(period)}. Unless they have left, add their rows."
                )
