"""One period's units, networks and clusters, as linear maps that hold from then on."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spillpanel.dynamics.propagation import Step
from spillpanel.errors import SpillpanelError, counted, shown
from spillpanel.formula.design import Design
from spillpanel.formula.evaluate import Evaluator
from spillpanel.formula.nodes import Lag, NetworkTerm, Node
from spillpanel.formula.selected import selected_rows
from spillpanel.networks.links import Links


class FrozenPeriod:
    """The ``period`` with that label, or else the last that is in every equation's sample.

    A group's members are its units with an outcome in that period. For a group with no
    equation, they are its units in the latest period up to then.
    """

    def __init__(self, evaluator: Evaluator, designs: Mapping[str, Design], period: Any) -> None:
        self.evaluator = evaluator
        self.specification = evaluator.specification
        self._designs = designs
        self._home = next(iter(designs))
        self.period = self._last_period() if period is None else self._locate(period)
        self.label = self.specification.panels[self._home]._rows.calendar.label(self.period)
        self.doubts: list[str] = []
        self._members: dict[str, tuple[int, np.ndarray]] = {}
        self._steps: dict[Any, tuple[tuple[Step, ...], np.ndarray]] = {}
        for group in designs:
            self.doubts += self._selection_doubts(group)

    def rows(self, group: str) -> np.ndarray:
        """The members' rows in the group's panel."""
        if group not in self._members:
            self._members[group] = self._find_members(group)
        return self._members[group][1]

    def units(self, group: str) -> pd.Index:
        index = self.specification.panels[group]._rows
        return index.units[index.unit[self.rows(group)]]

    def scaling(self, group: str, values: np.ndarray, name: str) -> Step:
        """Multiply by the members' entries of ``values``, which covers all rows of the panel."""
        scale = values[self.rows(group)].astype(float)
        missing = np.isnan(scale)
        if missing.all():
            raise SpillpanelError(
                f"The multiplier in {name} is missing for every unit in {self.label}. Choose "
                "another period with period=."
            )
        if missing.any():
            self.doubts.append(
                f"The multiplier in {name} is missing for {counted(int(missing.sum()), 'unit')} "
                f"in {self.label}, which get the others' mean. Fill it, or choose another period=."
            )
            scale[missing] = scale[~missing].mean()
        return Step(Links(sparse.diags_array(scale, format="csr")))

    def network_steps(self, node: NetworkTerm) -> tuple[Step, ...]:
        """What ``node`` does to its argument."""
        return self._network(node)[0]

    def _network(self, node: NetworkTerm) -> tuple[tuple[Step, ...], np.ndarray]:
        source = node.argument.group
        known = self._known(node.argument)
        key = (node.network, source, node.group, bool(node.periods), known.tobytes())
        if key not in self._steps:
            steps = []
            if node.periods:
                clusters = self.evaluator.clusters(source)[self.rows(source)]
                known = known & (clusters >= 0)
                steps.append(Step(_centring(clusters, known)))
            sources = self._positions(source, known)
            targets = self._positions(node.group)
            aligned = self.specification.aligned(node)
            period = self._members[node.group][0]
            scale = aligned.scale(period, sources >= 0)
            shape = len(self.rows(node.group)), len(known)
            links = aligned.at(period).links.scaled(np.nan_to_num(scale))
            steps.append(Step(links.placed(targets, sources, shape)))
            self._steps[key] = tuple(steps), ~np.isnan(scale[targets >= 0])
        return self._steps[key]

    def _known(self, node: Node) -> np.ndarray:
        """The members that have a value: a network term has none if no source has."""
        if isinstance(node, NetworkTerm):
            return self._network(node)[1]
        if isinstance(node, Lag):
            return self._known(node.argument)
        return np.ones(len(self.rows(node.group)), dtype=bool)

    def _positions(self, group: str, kept: Any = slice(None)) -> np.ndarray:
        """Each unit's place among the members, or -1."""
        index = self.specification.panels[group]._rows
        rows = self.rows(group)
        positions = np.full(len(index.units), -1)
        positions[index.unit[rows][kept]] = np.arange(len(rows))[kept]
        return positions

    def _find_members(self, group: str) -> tuple[int, np.ndarray]:
        index = self.specification.panels[group]._rows
        period = self.period + self.specification.period_offset(group, self._home)
        if group not in self._designs:
            period = max((p for p in index.blocks if p <= period), default=min(index.blocks))
        block = index.blocks.get(period, slice(0, 0))
        rows = np.arange(block.start, block.stop)
        if group in self._designs:
            rows = rows[~np.isnan(self._designs[group].outcomes[0].values[block])]
        if not len(rows):
            whose = f" of {group!r}" if group else ""
            raise SpillpanelError(
                f"No unit{whose} has an outcome in {self.label}. Give period= one of the data's "
                f"periods, from {index.calendar.label(0)} to "
                f"{index.calendar.label(index.period[-1])}."
            )
        return period, rows

    def _selection_doubts(self, group: str) -> list[str]:
        rows = self.rows(group)
        outside = np.count_nonzero(~selected_rows(self.specification, group)[rows])
        whose = f" of {group!r}" if group else ""
        doubt = (
            f"In {self.label}, subset= or weights= leaves {outside:,} of "
            f"{counted(len(rows), 'unit')}{whose} out of the fit. Here they follow the fitted "
            "equation too, and count in the means. For a network of the fitted units alone, drop "
            "the others from the data before the fit."
        )
        return [doubt] if outside else []

    def _last_period(self) -> int:
        return min(
            int(self.specification.panels[group]._rows.period[design.rows[-1]])
            + self.specification.period_offset(self._home, group)
            for group, design in self._designs.items()
        )

    def _locate(self, label: Any) -> int:
        index = self.specification.panels[self._home]._rows
        if pd.api.types.is_scalar(label):
            period = int(index.calendar.locate(pd.Index([label]), "period= argument")[0])
            if period in index.blocks:
                return period
        raise SpillpanelError(
            f"period={shown(label)} is not a period of the data, which run from "
            f"{index.calendar.label(0)} to {index.calendar.label(index.period[-1])}. Give one of "
            "them, spelled as in the time column."
        )


def _centring(clusters: np.ndarray, known: np.ndarray) -> Links:
    """Subtract each cluster's mean over its ``known`` members."""
    at = np.flatnonzero(known)
    codes = clusters[known]
    counts = np.bincount(codes, minlength=1)
    shape = len(known), len(counts)
    members = sparse.csr_array((-np.ones(len(at)), (at, codes)), shape=shape)
    means = sparse.csr_array((1 / counts[codes], (codes, at)), shape=shape[::-1])
    return Links(sparse.diags_array(known.astype(float), format="csr"), members, means)
