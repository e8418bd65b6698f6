"""A peer model's sample, its layers as operators, and the instruments that they generate."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np

from spillpanel.data.limits import MOST_ENTRIES
from spillpanel.dynamics.linear_form import FittedEquation, LinearForm
from spillpanel.dynamics.propagation import Channel, Feedback, Route
from spillpanel.errors import SpillpanelError, counted, listed
from spillpanel.estimation.least_squares import absorb
from spillpanel.formula.columns import DesignColumn
from spillpanel.formula.cross_section import INTERCEPT, refuse_periods
from spillpanel.formula.design import build_design
from spillpanel.formula.evaluate import Evaluator
from spillpanel.formula.nodes import NetworkTerm, Node, uses
from spillpanel.formula.specification import ONLY_GROUP, Specification
from spillpanel.linear.collinearity import independent_regressors
from spillpanel.models.peer_effects.checks import check_formula, holds_outcome

MOST_INSTRUMENTS = 2000
_SHARE_WITHOUT_OUTCOME = 0.05


class PeerEquation:
    """``outcome`` and ``regressors`` are free of the intercept or the absorbed effects.

    Network products cover the *members*: every unit with an outcome, in the sample or not.
    ``routes`` carry the peer terms, and their coefficients count the regressors without intercept.
    """

    def __init__(self, specification: Specification) -> None:
        refuse_periods(specification)
        check_formula(specification)
        self.specification, self.panel = specification, specification.panels[ONLY_GROUP]
        self._evaluator = Evaluator(specification)
        self.design = design = build_design(self._evaluator, ONLY_GROUP, unit_effects=False)
        self.doubts = list(design.doubts)
        self.intercept = specification.formulas[ONLY_GROUP].intercept and not design.absorbed
        self.centred = self.intercept or bool(design.absorbed)
        if len(design.outcomes) != 1:
            raise SpillpanelError("The outcome gives several columns. Use an outcome with one.")
        values = self.residualise(design.stack([*design.outcomes, *design.regressors]))
        self.outcome = values[0]
        if not self.outcome.any():
            raise SpillpanelError(
                f"The outcome {design.outcomes[0].name} does not vary apart from {self._effects}. "
                "Use another outcome, or coarser effects."
            )
        kept = self._independent(values[1:])
        self.columns = [
            column for column, keep in zip(design.regressors, kept, strict=True) if keep
        ]
        self.regressors = values[1:] if kept.all() else values[1:][kept]
        self.peers = np.array([holds_outcome(specification, c.term) for c in self.columns])
        self.endogenous = self.peers | [column.term.endogenous for column in self.columns]
        self._read_layers()

    @property
    def names(self) -> list[str]:
        return [INTERCEPT] * self.intercept + [column.name for column in self.columns]

    def fitted_equation(self, start: int) -> dict[str, FittedEquation]:
        positions = {column.name: start + at for at, column in enumerate(self.columns)}
        return {ONLY_GROUP: FittedEquation(self.design, positions, self.centred)}

    def residualise(self, values: np.ndarray) -> np.ndarray:
        return absorb(values, self.design.absorbed) if self.centred else values

    def feedback(self, params: np.ndarray) -> Feedback:
        blocks = {ONLY_GROUP: slice(0, len(self._members))}
        return Feedback(blocks, self.routes, params, {ONLY_GROUP: 1.0})

    def on_members(self, values: np.ndarray) -> np.ndarray:
        """The sample's values, and their mean for members outside it."""
        spread = np.full(len(self._members), values.mean())
        spread[self._sample] = values
        return spread

    def peer_terms(self, outcomes: np.ndarray) -> np.ndarray:
        """Each peer term in the sample, had the members these ``outcomes``."""
        terms = np.zeros((len(self.columns), len(outcomes)))
        for route in self.routes:
            terms[route.coefficient] += route.weight * route.channel.carry(outcomes)
        return terms[self.peers][:, self._sample]

    def exposure(self, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The transpose of a weighted sum of the peer terms, applied to each row of ``values``."""
        spread = np.zeros((len(self._members), len(values)))
        spread[self._sample] = values.T
        return self.feedback(weights).dot(spread, transposed=True)[self._sample].T

    def reach(self) -> np.ndarray:
        """Each peer term's total weight in each row: 1 on a normalised layer, 0 for an isolate."""
        return np.abs(self.peer_terms(np.ones(len(self._members))))

    def instruments(self, order: int) -> tuple[list[str], np.ndarray]:
        """The exogenous columns, and products of up to ``order`` layers with their bases."""
        given = [c for c, own in zip(self.columns, self.endogenous, strict=True) if not own]
        given += self.design.instruments
        bases, known = self._bases(given)
        layers = self._layers if self.peers.any() and bases else {}
        count = len(given) + len(bases) * sum(len(layers) ** k for k in range(1, order + 1))
        self._check_size(count, order)
        names, values = [c.name for c in given], np.empty((count, len(self.outcome)))
        values[: len(given)] = self.design.stack(given)
        level: dict[tuple[str, ...], np.ndarray] = {}
        if layers:
            level[()] = np.column_stack(list(bases.values()))
        for _ in range(order if layers else 0):
            level = {
                (name, *path): channel.carry(block)
                for path, block in level.items()
                for name, channel in layers.items()
            }
            for path, block in level.items():
                for base, product in zip(bases, block.T, strict=True):
                    if (path, base) not in known:
                        values[len(names)] = product[self._sample]
                        names.append(f"netmean({base}, {' @ '.join(path)})")
        return names, self.residualise(values[: len(names)])

    def facts(self) -> dict[str, Any]:
        """Plain values that describe the sample, for a result to keep without the data."""
        absorbed = zip(self.specification.formulas[ONLY_GROUP].absorbed, self.levels, strict=True)
        return {
            "rows": len(self.panel),
            "lost": dict(self.design.lost),
            "absorbed": {term.name: levels for term, levels in absorbed},
            "endogenous": [
                c.name for c, own in zip(self.columns, self.endogenous, strict=True) if own
            ],
            "networks": {name: asdict(facts) for name, facts in self.design.networks.items()},
        }

    @property
    def levels(self) -> list[int]:
        return [int(codes.max()) + 1 for codes in self.design.absorbed]

    @property
    def _effects(self) -> str:
        return "the absorbed effects" if self.design.absorbed else "the intercept"

    def _independent(self, values: np.ndarray) -> np.ndarray:
        """Mark the regressors to keep. A peer term is never dropped in place of another."""
        columns = self.design.regressors
        parameters = len(columns) + max(self.levels, default=int(self.intercept))
        if len(self.outcome) <= parameters:
            raise SpillpanelError(
                f"The sample is too small: {counted(len(self.outcome), 'row')} for "
                f"{parameters:,} coefficients and effects. Use more rows or fewer terms."
            )
        kept, doubts = independent_regressors(values, columns, self._effects)
        lost = [c for c, keep in zip(columns, kept, strict=True) if not keep]
        peers = [c.name for c in lost if holds_outcome(self.specification, c.term)]
        if peers:
            raise SpillpanelError(
                f"The model is not identified: {listed(peers)} adds nothing to earlier terms and "
                f"{self._effects}, as when two layers have the same links. Drop it."
            )
        self.doubts += doubts
        return kept

    def _read_layers(self) -> None:
        try:
            form = LinearForm(self.specification, self.fitted_equation(0), None)
            self.routes: list[Route] = form.feedback()
        except SpillpanelError as error:
            raise SpillpanelError(f"Peer terms must be linear in the outcome. {error}") from None
        self._members = form.frozen.rows(ONLY_GROUP)
        whole = len(self._members) == len(self.design.rows)
        self._sample = slice(None) if whole else np.searchsorted(self._members, self.design.rows)
        channels = {
            Channel(ONLY_GROUP, ONLY_GROUP, form.frozen.network_steps(term)): term.network
            for term in self.specification.network_terms(ONLY_GROUP)
        }
        for route in self.routes:
            channels.setdefault(route.channel, self.columns[route.coefficient or 0].name)
        self._layers = {name: channel for channel, name in channels.items()}
        absent = len(self.panel) - len(self._members)
        if self.peers.any() and absent > _SHARE_WITHOUT_OUTCOME * len(self.panel):
            self.doubts.append(
                f"{absent:,} of {len(self.panel):,} units have no outcome, and are left out of "
                "their peers' means. Means of only some peers can bias the peer effects."
            )

    def _bases(self, given: list[DesignColumn]) -> tuple[dict[str, np.ndarray], set[Any]]:
        """The variables that layers are applied to, and the products that are already given.

        Categories count as controls, like absorbed effects, unless there is nothing else.
        """
        coded = self.design.levels
        numeric = [c for c in given if not all(factor in coded for factor in c.term.factors)]
        bases, known = {}, set()
        for column in numeric or given:
            node: Node = self.specification.nodes[ONLY_GROUP][column.term.factors[0]]
            name, values, path = column.name, column.values, []
            while len(column.term.factors) == 1 and isinstance(node, NetworkTerm):
                path.append(node.network)
                node = node.argument
                name, values = node.text, self._evaluator.numbers(node)
            if not path and any(use.through_network for use in uses(node)) and len(numeric) > 1:
                continue
            known.add((tuple(path), name))
            values = values[self._members]
            bases[name] = np.where(np.isnan(values), np.nanmean(values), values)
        return bases, known

    def _check_size(self, count: int, order: int) -> None:
        if count > MOST_INSTRUMENTS or count * len(self._members) > MOST_ENTRIES:
            raise SpillpanelError(
                f"instrument_order={order} would build {count:,} instruments on "
                f"{len(self._members):,} rows; the limits are {MOST_INSTRUMENTS:,} instruments and "
                f"{MOST_ENTRIES * 8e-9:.0f} GB. Use a lower order, or fewer covariates."
            )
