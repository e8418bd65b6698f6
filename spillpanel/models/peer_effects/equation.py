"""A peer model's sample, its layers as operators, and the instruments that they generate."""

from typing import Any

import numpy as np

from spillpanel.data.limits import MOST_ENTRIES
from spillpanel.dynamics.linear_form import FittedEquation, LinearForm
from spillpanel.dynamics.propagation import Channel, Feedback, Route
from spillpanel.errors import SpillpanelError, counted, listed
from spillpanel.estimation.effects.absorbed import Absorbed
from spillpanel.formula.columns import DesignColumn
from spillpanel.formula.cross_section import refuse_periods
from spillpanel.formula.design import build_design
from spillpanel.formula.evaluate import Evaluator
from spillpanel.formula.nodes import Column, NetworkTerm, Node, uses, walk
from spillpanel.formula.specification import ONLY_GROUP, Specification
from spillpanel.linear.first_stage import NamedInstruments
from spillpanel.linear.sample import EstimationSample, absorbed_effects, marked
from spillpanel.models.peer_effects.checks import check_formula, holds_outcome

MOST_INSTRUMENTS = 2000
_SHARE_MISSING = 0.05


class PeerEquation(EstimationSample[Absorbed]):
    """Marks the regressors that are ``peers``' outcomes, and all that are ``endogenous``.

    Network products cover the *members*: every unit with an outcome, in the sample or not.
    ``routes`` carry the peer terms, and their coefficients count the regressors without intercept.
    """

    def __init__(self, specification: Specification) -> None:
        refuse_periods(specification)
        check_formula(specification)
        self.specification = specification
        self._evaluator = Evaluator(specification)
        design = build_design(self._evaluator, ONLY_GROUP, unit_effects=False)
        levels = [groups.size for groups in design.absorbed]
        parameters = len(design.regressors) + max(levels, default=int(design.formula.intercept))
        if len(design.rows) <= parameters:
            raise SpillpanelError(
                f"The sample is too small: {counted(len(design.rows), 'row')} for "
                f"{parameters:,} coefficients and effects. Use more rows or fewer terms."
            )
        super().__init__(design, *absorbed_effects(design))
        self.levels = levels
        lost = [
            c.name
            for c in marked(design.regressors, ~self.kept)
            if holds_outcome(specification, c.term)
        ]
        if lost:
            raise SpillpanelError(
                f"The model is not identified: {listed(lost)} adds nothing to earlier terms and "
                f"{self.effects_name}, as when two layers have the same links. Drop it."
            )
        self.peers = np.array([holds_outcome(specification, c.term) for c in self.columns])
        self.endogenous = self.peers | [column.term.endogenous for column in self.columns]
        self.endogenous_names = [column.name for column in marked(self.columns, self.endogenous)]
        self._read_layers()
        self.doubts += self._missing_covariate_doubts()

    def fitted_equation(self, names: list[str]) -> dict[str, FittedEquation]:
        """The equation, for coefficients in the order of ``names``."""
        positions = {name: names.index(name) for name in self.slope_names}
        return {ONLY_GROUP: FittedEquation(self.design, positions, self.effects.constant)}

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
        spread[self._sample] = (values * self.root_weights).T
        return self.unweighted(self.feedback(weights).dot(spread, transposed=True)[self._sample].T)

    def reach(self) -> np.ndarray:
        """Each peer term's total weight in each row: 1 on a normalised layer, 0 for an isolate."""
        return np.abs(self.peer_terms(np.ones(len(self._members))))

    def uneven_totals(self) -> dict[str, np.ndarray]:
        """Each row's total weight, in the layers where it is not the same for all."""
        named = {term.network for term in self.specification.network_terms(ONLY_GROUP)}
        ones = np.ones(len(self._members))
        totals = {
            name: channel.carry(ones)[self._sample]
            for name, channel in self._layers.items()
            if name in named
        }
        return {name: own for name, own in totals.items() if np.ptp(own) > 1e-9 * np.abs(own).max()}

    def instruments(self, order: int) -> NamedInstruments:
        """The exogenous columns, and products of up to ``order`` layers with their bases."""
        given = marked(self.columns, ~self.endogenous) + self.design.instruments
        bases, known = self._bases(given)
        layers = self._layers if self.peers.any() and bases else {}
        count = len(given) + len(bases) * sum(len(layers) ** k for k in range(1, order + 1))
        self._check_size(count, order)
        names = [column.name for column in given]
        values = np.empty((count, len(self.outcome)))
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
        values = values[: len(names)]
        means = (
            values @ self.root_weights**2 / np.sum(self.root_weights**2)
            if self.has_intercept
            else None
        )
        excluded = np.arange(len(names)) >= np.count_nonzero(~self.endogenous)
        return NamedInstruments(names, self.effects.remove(values), excluded, means)

    def _read_layers(self) -> None:
        try:
            form = LinearForm(self.specification, self.fitted_equation(self.slope_names), None)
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
        if self.peers.any() and absent > _SHARE_MISSING * len(self.panel):
            self.doubts.append(
                f"{absent:,} of {len(self.panel):,} units have no outcome, and are left out of "
                "their peers' means. Means of only some peers can bias the peer effects."
            )

    def _missing_covariate_doubts(self) -> list[str]:
        """The mean of some peers is a noisy measure of all's, and peers' outcomes fill the gap."""
        nodes = self.specification.nodes[ONLY_GROUP]
        factors = (f for column in marked(self.columns, ~self.peers) for f in column.term.factors)
        parts = (part for factor in factors for part in walk(nodes[factor]))
        terms = {
            part.argument: part.network
            for part in parts
            if isinstance(part, NetworkTerm) and not isinstance(part.argument, NetworkTerm)
        }
        doubts = []
        for argument, layer in terms.items():
            values = self._evaluator.numbers(argument)
            # Units that lack the outcome too have a doubt of their own.
            missing = np.isnan(values[self._members] if self.peers.any() else values)
            if missing.mean() < _SHARE_MISSING:
                continue
            name = argument.text
            doubts.append(
                f"Peers' means of {name} leave out the {missing.sum():,} of {len(missing):,} units "
                "for which it is missing. That biases their effect towards 0, and the peer effects "
                "take up the rest. If it is missing at random, fill it with its mean for peers "
                f"only, as in netmean({_filled(argument)}, {layer})."
            )
        return doubts

    def _bases(self, given: list[DesignColumn]) -> tuple[dict[str, np.ndarray], set[Any]]:
        """The variables that layers are applied to, and the products that are already given.

        Categories count as controls, like absorbed effects, unless there is nothing else.
        """
        coded = self.design.levels
        numeric = [c for c in given if not all(factor in coded for factor in c.term.factors)]
        bases = {}
        known = set()
        for column in numeric or given:
            node: Node = self.specification.nodes[ONLY_GROUP][column.term.factors[0]]
            path = []
            while len(column.term.factors) == 1 and isinstance(node, NetworkTerm):
                path.append(node.network)
                node = node.argument
            if not path and any(use.through_network for use in uses(node)) and len(numeric) > 1:
                continue
            name = node.text if path else column.name
            values = self._evaluator.numbers(node) if path else column.values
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


def _filled(node: Node) -> str:
    """Formula text for a variable with its mean in place of missing values."""
    text = node.text if isinstance(node, Column) else f"({node.text})"
    return f"{text}.fillna({text}.mean())"
