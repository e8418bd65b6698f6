"""Read fitted equations as linear routes: from outcomes to outcomes, and from covariates."""

import ast
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.dynamics.frozen import FrozenPeriod
from spillpanel.dynamics.propagation import Channel, Route, Step
from spillpanel.errors import SpillpanelError, listed
from spillpanel.formula.columns import DesignColumn, build_columns
from spillpanel.formula.design import Design
from spillpanel.formula.evaluate import Evaluator
from spillpanel.formula.nodes import Column, Expression, Lag, NetworkTerm, Node, children, uses
from spillpanel.formula.parse import Factor
from spillpanel.formula.specification import Specification

_LINEAR_CALLS = ("I", "center", "scale", "standardize")


@dataclass(frozen=True)
class FittedEquation:
    """An equation's design, and the position in the parameters of each column that has one."""

    design: Design
    positions: Mapping[str, int]
    spans_intercept: bool = True


@dataclass(frozen=True)
class Covariate:
    """A variable of ``group``, and every route by which it enters an equation."""

    name: str
    group: str
    routes: list[Route]


class LinearForm:
    """The routes of ``equations``, with networks, clusters and multipliers as in ``period``."""

    def __init__(
        self, specification: Specification, equations: Mapping[str, FittedEquation], period: Any
    ) -> None:
        self.specification = specification
        self.equations = equations
        self._evaluator = Evaluator(specification)
        designs = {group: equation.design for group, equation in equations.items()}
        self.frozen = FrozenPeriod(self._evaluator, designs, period)
        self._outcomes = {node for group in equations for node in self._outcome_nodes(group)}
        self._outcome_columns = {name for node in self._outcomes for name in _columns(node)}
        self._multipliers: dict[Node, dict[str, np.ndarray]] = {}
        self._check_groups()

    def feedback(self) -> list[Route]:
        """The routes from outcomes. A term that is not linear in them is refused."""
        routes = []
        for group, column, position in self._fitted_columns():
            factors = [f for f in column.term.factors if self._moves(self._node(group, f))]
            if len(factors) > 1 or any(not self._is_number(group, f) for f in factors):
                raise _not_linear(column.term.name)
            for factor in factors:
                node = self._node(group, factor)
                routes += self._term_routes(column, position, node, self._outcomes)
            if any(route.delay < 0 for route in routes):
                raise SpillpanelError(
                    f"{column.name} holds a later outcome, and a shock can only be followed "
                    "forwards in time. Fit without that term."
                )
        return routes

    def covariates(self) -> tuple[list[Covariate], list[str]]:
        """Each variable with its lags and network terms, and doubts about what stays fixed."""
        found: dict[Any, Covariate] = {}
        for group, column, position in self._fitted_columns():
            numbers = [f for f in column.term.factors if self._is_number(group, f)]
            if not numbers and column.term.factors:
                route = Route(Channel(group, group), coefficient=position)
                found[group, column.name] = Covariate(column.name, group, [route])
            for node in (self._node(group, factor) for factor in numbers):
                if not self._moves(node):
                    base = _base(node)
                    name = str(base.name) if isinstance(base, Column) else base.text
                    covariate = found.setdefault(base, Covariate(name, base.group, []))
                    covariate.routes.extend(self._term_routes(column, position, node, {base}))
        doubts = [
            f"The effects of {covariate.name} leave out {listed(fixed)}, which would move with "
            "it. Read them as holding those terms fixed."
            for key, covariate in found.items()
            if (fixed := self._left_out(key))
        ]
        return list(found.values()), doubts

    def _left_out(self, key: Any) -> list[str]:
        """The columns that share data with a covariate, but are not among its routes."""
        own = None
        if isinstance(key, Node):
            data = _columns(key)
        else:
            own = next(c for g, c, _ in self._fitted_columns() if (g, c.name) == key)
            data = {name for f in own.term.factors for name in _columns(self._node(key[0], f))}
        names = []
        for group, equation in self.equations.items():
            for column in equation.design.regressors:
                factors = column.term.factors
                coded = all(factor in equation.design.levels for factor in factors)
                if own is not None and (column is own or (coded and column.term == own.term)):
                    continue
                sharing = [n for f in factors if _columns(n := self._node(group, f)) & data]
                dropped = column.name not in equation.positions
                if any(dropped or _base(node) != key for node in sharing):
                    names.append(column.name)
        return names

    def _term_routes(
        self, column: DesignColumn, position: int, node: Node, origins: Collection[Node]
    ) -> list[Route]:
        """The routes from ``origins`` through ``node``, which is one of the column's factors."""
        routes = self._routes(node, origins)
        if len(column.term.factors) > 1:
            step = self.frozen.scaling(node.group, self._without(node)[column.name], column.name)
            routes = _through(routes, node.group, (step,))
        return [replace(route, coefficient=position) for route in routes]

    def _routes(self, node: Node, origins: Collection[Node]) -> list[Route]:
        """How ``node`` changes with ``origins``."""
        if node in origins:
            return [Route(Channel(node.group, node.group))]
        if isinstance(node, Lag):
            now = self._routes(node.argument, origins)
            if node.difference:
                return now + _delayed(now, node.periods, sign=-1.0)
            return _delayed(now, node.periods)
        if isinstance(node, NetworkTerm):
            inner = _delayed(self._routes(node.argument, origins), node.periods)
            return _through(inner, node.group, self.frozen.network_steps(node))
        if isinstance(node, Expression):
            return self._expression_routes(node, origins)
        outcome = next(o for o in self._outcomes if _columns(node) & _columns(o))
        raise SpillpanelError(
            f"A regressor uses {node.text} other than through the outcome {outcome.text}, so a "
            f"shock cannot be followed through it. Write the outcome inside the term, as in "
            f"lag({outcome.text}); or, to hold {node.text} fixed, make the outcome a column."
        )

    def _expression_routes(self, node: Expression, origins: Collection[Node]) -> list[Route]:
        moving = {f"_input_{at}": part for at, part in enumerate(node.inputs) if self._moves(part)}
        inner = {part: self._routes(part, origins) for part in moving.values()}
        calls = [name for name in _LINEAR_CALLS if name not in self.specification.context]
        if _degree(ast.parse(node.code, mode="eval").body, moving, calls) > 1:
            raise _not_linear(node.text)
        zeros = dict.fromkeys(inner, np.zeros(len(self._evaluator.numbers(node))))
        level = self._evaluator.given(zeros).recompute(node)
        routes = []
        for part, arriving in inner.items():
            raised = self._evaluator.given({**zeros, part: zeros[part] + 1}).recompute(node)
            step = self.frozen.scaling(node.group, raised - level, node.text)
            routes += _through(arriving, node.group, (step,))
        return routes

    def _without(self, node: Node) -> dict[str, np.ndarray]:
        """The columns of its equation with the factor ``node`` set to 1: what multiplies it."""
        if node not in self._multipliers:
            group = node.group
            formula = self.specification.formulas[group]
            equation = self.equations[group]
            for other in self.specification.nodes[group].values():
                self._evaluator.value(other)
            ones = np.ones(len(self.specification.panels[group]))
            evaluator = self._evaluator.given({node: ones})
            terms = [*formula.regressors, *formula.instruments]
            levels = equation.design.levels
            columns = build_columns(evaluator, group, terms, levels, equation.spans_intercept)
            self._multipliers[node] = {column.name: column.values for column in columns}
        return self._multipliers[node]

    def _check_groups(self) -> None:
        for group in self.equations:
            formula = self.specification.formulas[group]
            for term in filter(None, [formula.cluster, *formula.absorbed]):
                if any(self._moves(self._node(group, factor)) for factor in term.factors):
                    raise _not_linear(f"The grouping by {term.name}")
            if len(formula.outcomes[0].factors) > 1:
                raise SpillpanelError(
                    f"The outcome {formula.outcomes[0].name} is an interaction. Write it with I()."
                )
        for other in self.specification.formulas.keys() - self.equations.keys():
            theirs = {name for node in self._outcome_nodes(other) for name in _columns(node)}
            for group, column, _ in self._fitted_columns():
                if any(_columns(self._node(group, f)) & theirs for f in column.term.factors):
                    raise SpillpanelError(
                        f"{group!r} responds to the outcome of {other!r} through {column.name}, "
                        "and this equation alone would miss what comes back that way. Call the "
                        f"method on the system's result, not on result[{group!r}]."
                    )

    def _fitted_columns(self) -> Iterator[tuple[str, DesignColumn, int]]:
        for group, equation in self.equations.items():
            for column in equation.design.regressors:
                if column.name in equation.positions:
                    yield group, column, equation.positions[column.name]

    def _outcome_nodes(self, group: str) -> list[Node]:
        outcome = self.specification.formulas[group].outcomes[0]
        return [self._node(group, factor) for factor in outcome.factors]

    def _node(self, group: str, factor: Factor) -> Node:
        return self.specification.nodes[group][factor]

    def _moves(self, node: Node) -> bool:
        return bool(_columns(node) & self._outcome_columns)

    def _is_number(self, group: str, factor: Factor) -> bool:
        """Whether a factor is one column of numbers, rather than categories or a basis."""
        node = self._node(group, factor)
        if isinstance(node, Expression) and isinstance(self._evaluator.value(node), pd.DataFrame):
            return False
        return factor not in self.equations[group].design.levels


def _columns(node: Node) -> set[tuple[str, object]]:
    return {(use.group, use.column) for use in uses(node)}


def _base(node: Node) -> Node:
    """What is left of a node without its lags, differences and network terms."""
    return _base(children(node)[0]) if isinstance(node, Lag | NetworkTerm) else node


def _delayed(routes: list[Route], periods: int, sign: float = 1.0) -> list[Route]:
    return [replace(r, delay=r.delay + periods, weight=sign * r.weight) for r in routes]


def _through(routes: list[Route], target: str, steps: tuple[Step, ...]) -> list[Route]:
    return [
        replace(route, channel=Channel(target, route.channel.source, route.channel.steps + steps))
        for route in routes
    ]


def _degree(tree: ast.AST, moving: Collection[str], linear_calls: Collection[str]) -> int:
    """0 if code is free of the ``moving`` names, 1 if it is linear in them, and else more."""
    if not any(isinstance(part, ast.Name) and part.id in moving for part in ast.walk(tree)):
        return 0
    if isinstance(tree, ast.Name):
        return 1
    if isinstance(tree, ast.UnaryOp) and isinstance(tree.op, ast.UAdd | ast.USub):
        return _degree(tree.operand, moving, linear_calls)
    if isinstance(tree, ast.Call) and getattr(tree.func, "id", None) in linear_calls:
        return _degree(tree.args[0], moving, linear_calls) if tree.args else 2
    if isinstance(tree, ast.BinOp):
        left, right = (_degree(side, moving, linear_calls) for side in (tree.left, tree.right))
        if isinstance(tree.op, ast.Add | ast.Sub):
            return max(left, right)
        if isinstance(tree.op, ast.Mult) or (isinstance(tree.op, ast.Div) and not right):
            return left + right
    return 2


def _not_linear(name: str) -> SpillpanelError:
    return SpillpanelError(
        f"{name} is not linear in the outcome, so the response to a shock would depend on where "
        "it starts. Fit without that term; lags, differences, network terms, sums and products "
        "with other variables are all fine."
    )
