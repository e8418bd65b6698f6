"""How an equation's own and network lags respond to shocks, period by period."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from spillpanel.data.limits import check_entries
from spillpanel.dynamics.linear_form import FittedEquation, LinearForm
from spillpanel.errors import SpillpanelError
from spillpanel.formula.columns import DesignColumn, build_columns
from spillpanel.formula.evaluate import Evaluator
from spillpanel.formula.nodes import Expression, Lag, NetworkTerm, Node, uses
from spillpanel.models.network_panel.equation import Equation

# The outcome's response in each earlier period: units by shocks.
History = dict[int, np.ndarray]
# A linear map from that history to one variable's response in one period.
Response = Callable[[History], np.ndarray | float]


class Responses:
    """Unlike an impulse response, it follows the sample's own networks, clusters and gaps."""

    def __init__(self, equation: Equation) -> None:
        self._equation = equation
        self._specification = specification = equation.specification
        self._index = equation.panel._rows
        self._evaluator = Evaluator(specification)
        self._nodes = specification.nodes[equation.group]
        self._outcome = self._nodes[equation.design.formula.outcomes[0].factors[0]]
        self._slopes: dict[tuple[Node, Node], np.ndarray] = {}
        self._refuse_other_terms()
        steps = equation.layout.periods
        job = f"method='corrected' on {len(self._index.units):,} units and {len(steps):,} periods"
        check_entries(
            job,
            len(self._index.units) * len(steps) ** 2,
            "In so long a panel, use method='within'.",
        )
        self._in_sample = {step.period: step.units for step in steps}
        self._moving = np.flatnonzero(equation.holds_outcome).tolist()
        columns = [self._column(equation.columns[at]) for at in self._moving]
        periods = range(steps[0].period, steps[-1].period + 1)
        self._maps = {period: [respond(period) for respond in columns] for period in periods}
        delays = (use.delay for node in self._nodes.values() for use in uses(node))
        self._depth = max(delays)

    def mean_products(self, params: np.ndarray, shocks: np.ndarray) -> np.ndarray:
        """For each regressor and unit: the shocks times the mean response to them, summed.

        Each column of ``shocks`` hits its units in every one of their rows of the sample.
        """
        units = self._equation.panel_units
        size = len(self._index.units)
        products = np.zeros((len(params), len(units)))
        history: History = {}
        for period, maps in self._maps.items():
            outcome = np.zeros((size, shocks.shape[1]))
            present = self._in_sample.get(period, slice(0))
            rows = units[present]
            for at, respond in zip(self._moving, maps, strict=True):
                response = respond(history)
                if isinstance(response, np.ndarray):
                    outcome += params[at] * response
                    products[at, present] += np.einsum("np,np->n", response[rows], shocks[present])
            outcome[rows] += shocks[present]
            history[period] = outcome
            history.pop(period - self._depth, None)
        return products / self._equation.layout.counts

    def _refuse_other_terms(self) -> None:
        equation = self._equation
        specification = self._specification
        group = equation.group
        for other in specification.formulas.keys() - {group}:
            ours = any(
                specification.carries_outcome(other, t, group)
                for t in specification.formulas[other].regressors
            )
            if ours and any(
                specification.carries_outcome(group, c.term, other) for c in equation.columns
            ):
                raise SpillpanelError(
                    f"method='corrected' needs strictly exogenous covariates, and {other!r} "
                    f"responds to {group!r}. Use instruments='pooled' in its place."
                )
        if len(specification.formulas) == 1:
            positions = {name: at for at, name in enumerate(equation.slope_names)}
            try:
                LinearForm(
                    specification, {group: FittedEquation(equation.design, positions)}, None
                ).feedback()
            except SpillpanelError as error:
                raise SpillpanelError(
                    f"method='corrected' must follow shocks through the formula. {error} Or use "
                    "instruments='pooled' in its place."
                ) from None

    def _column(self, column: DesignColumn) -> Callable[[int], Response]:
        nodes = [self._nodes[factor] for factor in column.term.factors]
        moving, *others = [node for node in nodes if self._moves(node)]
        if others:
            raise _not_linear(column.name)
        if len(nodes) == 1:
            return partial(self._response, moving)
        design = self._equation.design
        ones = self._evaluator.given({moving: np.ones(len(self._index))})
        columns = build_columns(
            ones, self._equation.group, design.formula.regressors, design.levels, True
        )
        multiplier = next(other.values for other in columns if other.name == column.name)
        return lambda period: self._scaled(self._response(moving, period), multiplier, period)

    def _moves(self, node: Node) -> bool:
        own = {(use.group, use.column) for use in uses(self._outcome)}
        return any((use.group, use.column) in own for use in uses(node))

    def _response(self, node: Node, period: int) -> Response:
        if node == self._outcome:
            return lambda history: history.get(period, 0.0)
        if isinstance(node, Lag):
            before = self._response(node.argument, period - node.periods)
            if not node.difference:
                return before
            now = self._response(node.argument, period)
            return lambda history: now(history) - before(history)
        if isinstance(node, NetworkTerm) and node.argument.group == node.group:
            return self._network(node, period)
        if not isinstance(node, Expression):
            raise _not_linear(node.text)
        parts = [
            self._scaled(self._response(part, period), self._slope(node, part), period)
            for part in node.inputs
            if self._moves(part)
        ]
        return lambda history: sum(part(history) for part in parts)

    def _slope(self, node: Expression, part: Node) -> np.ndarray:
        """What a rise of 1 in one input does to a linear expression, in each row."""
        if (node, part) not in self._slopes:
            values = self._evaluator.numbers(part)
            now = self._evaluator.numbers(node)
            once, twice = (
                self._evaluator.given({part: values + by}).recompute(node) - now for by in (1, 2)
            )
            if not np.allclose(2 * once, twice, equal_nan=True):
                raise _not_linear(node.text)
            self._slopes[node, part] = once
        return self._slopes[node, part]

    def _scaled(self, inner: Response, values: np.ndarray, period: int) -> Response:
        scale = np.nan_to_num(self._index.by_unit(values, period))[:, None]

        def respond(history: History) -> np.ndarray | float:
            found = inner(history)
            return scale * found if isinstance(found, np.ndarray) else 0.0

        return respond

    def _network(self, node: NetworkTerm, period: int) -> Response:
        """As the term itself: the mean over the observed sources, for `netlag` once centred."""
        source_period = period - node.periods
        if source_period < min(self._in_sample) or period not in self._index.blocks:
            return lambda history: 0.0
        inner = self._response(node.argument, source_period)
        network = self._specification.aligned(node)
        observed = ~np.isnan(
            self._index.by_unit(self._evaluator.numbers(node.argument), source_period)
        )
        clusters = self._index.by_unit(self._evaluator.clusters(node.group), source_period, fill=-1)
        if node.periods:
            observed &= clusters >= 0
        scale = np.nan_to_num(network.scale(period, observed))[:, None]
        links = network.at(period).links
        seen = np.flatnonzero(observed)
        shape = len(observed), int(clusters.max()) + 2
        members = sparse.csr_array(
            (np.ones(len(seen)), (seen, np.maximum(clusters[seen], 0))), shape
        )
        sizes = np.maximum(members.sum(axis=0), 1)[:, None]

        def respond(history: History) -> np.ndarray | float:
            values = inner(history)
            if not isinstance(values, np.ndarray):
                return 0.0
            values = values * observed[:, None]
            if node.periods:
                values -= members @ (members.T @ values / sizes)
            return scale * links.dot(values)

        return respond


def _not_linear(name: str) -> SpillpanelError:
    return SpillpanelError(
        f"method='corrected' needs terms that are linear in the outcome, and {name} is not. Use "
        "instruments='pooled' in its place."
    )
