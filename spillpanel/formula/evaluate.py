"""Compute the value of every term on all rows of the data, before any row is dropped."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.data.frames import column
from spillpanel.data.labels import combine_codes, encode, spelling_doubts
from spillpanel.data.row_index import RowIndex
from spillpanel.errors import SpillpanelError, counted, shown
from spillpanel.formula import values as factor_values
from spillpanel.formula.expressions import run_expression
from spillpanel.formula.nodes import Category, Column, Expression, Lag, NetworkTerm, Node
from spillpanel.formula.parse import Term
from spillpanel.formula.specification import Specification
from spillpanel.threads import in_threads


class Evaluator:
    """Values of nodes, in each panel's sorted row order. Each is computed once."""

    def __init__(self, specification: Specification) -> None:
        self.specification = specification
        self.doubts: list[str] = []
        self._values: dict[Node, Any] = {}
        self._centred: dict[Node, np.ndarray] = {}
        self._clusters: dict[str, np.ndarray] = {}
        self._finite: set[Node] = set()
        self._pending: set[str] = set()
        self._given: frozenset[Node] = frozenset()

    def value(self, node: Node) -> Any:
        if node not in self._values:
            self._values[node] = self._compute(node)
        return self._values[node]

    def given(self, values: Mapping[Node, Any]) -> Evaluator:
        """A copy in which some nodes have other values. What is already computed stays."""
        other = copy.copy(self)
        other._values = {**self._values, **values}
        other.doubts = []
        other._centred = dict(self._centred)
        other._finite = set()
        other._given = self._given.union(values)
        return other

    def under(self, specification: Specification) -> Evaluator:
        """For other formulas on the same data and clusters. The two share what they compute."""
        other = copy.copy(self)
        other.specification = specification
        return other

    def recompute(self, node: Node) -> Any:
        """A node's values from the present values of its inputs."""
        return self._compute(node)

    def numbers(self, node: Node) -> np.ndarray:
        """One finite or missing float for each row."""
        values = self._single(node)
        if not factor_values.is_numeric(values):
            raise factor_values.text_error(values, node.text)
        self.refuse_infinite(node)
        return values.astype(float, copy=False)

    def codes(self, group: str, term: Term) -> np.ndarray:
        """A code for each combination of the term's factors; -1 where one is missing."""
        parts = []
        for factor in term.factors:
            codes, labels = encode(self._ids(self.specification.nodes[group][factor]))
            self.doubts += spelling_doubts(labels, f"column {shown(factor.name)}")
            parts.append(codes)
        return combine_codes(parts)

    def clusters(self, group: str) -> np.ndarray:
        """Each row's cluster. Without ``cluster_time``, a group is one cluster."""
        if group not in self._clusters:
            formula = self.specification.formulas.get(group)
            if formula is None or formula.cluster is None:
                self._clusters[group] = np.zeros(len(self._rows(group)), dtype=np.intp)
            elif group in self._pending:
                raise SpillpanelError("cluster_time() cannot depend on netlag(), which needs it.")
            else:
                self._pending.add(group)
                self._clusters[group] = self.codes(group, formula.cluster)
        return self._clusters[group]

    def cluster_labels(self, group: str, rows: np.ndarray) -> pd.Index:
        """The name of each of the ``rows``' clusters: a tuple if it has several parts."""
        term = self.specification.formulas[group].cluster
        return pd.Index(["all"] * len(rows)) if term is None else self.labels(group, term, rows)

    def labels(self, group: str, term: Term, rows: np.ndarray) -> pd.Index:
        """The same for the groups of any term."""
        nodes = self.specification.nodes[group]
        parts = [factor_values.as_labels(self._single(nodes[f]).take(rows)) for f in term.factors]
        if len(parts) == 1:
            return pd.Index(np.asarray(parts[0]), tupleize_cols=False)
        return pd.MultiIndex.from_arrays(parts).to_flat_index()

    def refuse_infinite(self, node: Node) -> None:
        if node in self._finite:
            return
        values = self.value(node)
        if isinstance(values, pd.DataFrame):
            infinite = np.isinf(values.to_numpy()).any(axis=1)
        elif factor_values.is_numeric(values) and values.dtype.kind == "f":
            infinite = np.isinf(values)
        else:
            return
        if infinite.any():
            raise SpillpanelError(
                f"{node.text} is infinite in {self._locate(node.group, infinite)}. Drop those "
                "rows or set them to missing; for the log of a zero, consider log1p."
            )
        self._finite.add(node)

    def _rows(self, group: str) -> RowIndex:
        return self.specification.panels[group]._rows

    def _single(self, node: Node) -> Any:
        values = self.value(node)
        if isinstance(values, pd.DataFrame):
            raise SpillpanelError(
                f"{node.text} gives {values.shape[1]} columns where one is needed. Make it the "
                "outermost part of its term, as in poly(lag(x), 2)."
            )
        return values

    def _ids(self, node: Node) -> Any:
        """Values that name groups. Long integers with gaps stay whole: floats would merge them."""
        values = self._single(node)
        too_long = values.dtype == np.float64 and (np.abs(values) >= 2.0**53).any()
        if not too_long or not isinstance(node, Column) or node in self._given:
            return values
        stored = column(self.specification.panels[node.group]._frame, node.name)
        return self._rows(node.group).sort(factor_values.as_ids(stored))

    def _compute(self, node: Node) -> Any:
        if isinstance(node, Column):
            return self._rows(node.group).sort(self._in_caller_order(node))
        if isinstance(node, Lag):
            return self._lag(node)
        if isinstance(node, NetworkTerm):
            return self._network_term(node)
        if isinstance(node, Category):
            return self._ids(node.argument)
        assert isinstance(node, Expression)
        return self._expression(node)

    def _in_caller_order(self, node: Node) -> Any:
        if isinstance(node, Column) and node not in self._given:
            frame = self.specification.panels[node.group]._frame
            return factor_values.from_series(column(frame, node.name))
        order = self._rows(node.group).order
        positions = np.empty_like(order)
        positions[order] = np.arange(len(order))
        return self._single(node).take(positions)

    def _expression(self, node: Expression) -> Any:
        # The user's own functions may rely on the rows being in the user's own order.
        inputs = [self._in_caller_order(source) for source in node.inputs]
        panel = self.specification.panels[node.group]
        state = self.specification.transform_state.setdefault(node, {})
        values = run_expression(node, inputs, panel._frame.index, self.specification.context, state)
        order = panel._rows.order
        values = factor_values.take(values, order)
        if node.handles_missing:
            return values
        # Comparisons turn NaN into False; a missing input must stay missing.
        missing = np.logical_or.reduce([factor_values.is_missing(v) for v in inputs]).take(order)
        undefined = factor_values.is_missing(values) & ~missing
        if undefined.any():
            self.doubts.append(
                f"{node.text} is undefined in {self._locate(node.group, undefined)}, although its "
                "inputs are not missing. It counts as missing there."
            )
        return factor_values.blank_out(values, missing)

    def _lag(self, node: Lag) -> Any:
        rows = self._rows(node.group)
        values = self._single(node.argument)
        if not node.difference and not factor_values.is_numeric(values):
            positions = rows.earlier(np.arange(len(rows)), node.periods, fill=-1)
            return values.take(positions, allow_fill=True)
        current = self.numbers(node.argument)
        earlier = rows.earlier(current, node.periods)
        return current - earlier if node.difference else earlier

    def _network_term(self, node: NetworkTerm) -> np.ndarray:
        network = self.specification.aligned(node)
        values = self._centre(node.argument) if node.periods else self.numbers(node.argument)
        shift = self.specification.period_offset(node.argument.group, node.group) - node.periods
        targets = network.targets
        blocks = network.sources.blocks
        observed = (p for p, block in blocks.items() if not np.isnan(values[block]).all())
        first = next(observed, np.inf)
        periods = [period for period in targets.blocks if period + shift >= first]
        result = np.empty(len(targets))
        for period in targets.blocks.keys() - set(periods):
            result[targets.blocks[period]] = np.nan
        network.fill_means(result, values, periods, shift)
        return result

    def _centre(self, node: Node) -> np.ndarray:
        """The node's values minus their mean in each row's own cluster and period."""
        # Possnig, Rotărescu and Song (2022): a source passes on only this deviation.
        if node not in self._centred:
            values = self.numbers(node)
            clusters = self.clusters(node.group)
            centred = np.empty(len(values))

            def centre(block: slice) -> None:
                known = (clusters[block] >= 0) & ~np.isnan(values[block])
                usable = slice(None) if known.all() else known
                part = values[block][usable]
                codes = clusters[block][usable]
                means = np.bincount(codes, part) / np.maximum(np.bincount(codes), 1)
                centred[block][~known] = np.nan
                centred[block][usable] = part - means.take(codes)

            in_threads(centre, self._rows(node.group).blocks.values())
            self._centred[node] = centred
        return self._centred[node]

    def _locate(self, group: str, marked: np.ndarray) -> str:
        """A count of the marked rows, and the first of them in the caller's order."""
        panel = self.specification.panels[group]
        rows = panel._rows
        positions = np.flatnonzero(marked)
        first = positions[rows.order[positions].argmin()]
        when = f" in {rows.calendar.label(rows.period[first])}" if len(rows.blocks) > 1 else ""
        return (
            f"{counted(len(positions), 'row')}, first at index "
            f"{shown(panel._frame.index[rows.order[first]])} (unit "
            f"{shown(rows.units[rows.unit[first]])}{when})"
        )
