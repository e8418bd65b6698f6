"""Read from a formula which regressors need instruments, and which variables supply them."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from spillpanel.errors import SpillpanelError, listed
from spillpanel.formula.columns import DesignColumn
from spillpanel.formula.design import Design
from spillpanel.formula.nodes import Lag, NetworkTerm, Node
from spillpanel.formula.parse import Term
from spillpanel.formula.specification import ONLY_GROUP, Specification

# Networks by name, in the order in which they are applied.
Path = tuple[str, ...]


class Peeled(NamedTuple):
    """A column as ``base``, moved back by ``delay`` periods and carried along ``path``."""

    base: Node | str
    delay: int
    path: Path


@dataclass
class Source:
    """A variable that supplies instruments.

    ``typed`` holds the delays and paths at which the formula has it. Each gets the instruments'
    lags, except the ``asked`` ones, which the formula names as instruments themselves.
    """

    name: str
    values: np.ndarray
    typed: list[tuple[int, Path]] = field(default_factory=lambda: [(0, ())])
    asked: list[tuple[int, Path]] = field(default_factory=list)

    def lags(self, instrument_lags: int) -> set[int]:
        lags = {delay + lag for delay, _ in self.typed for lag in range(instrument_lags + 1)}
        return lags | {delay for delay, _ in self.asked}


def check_formula(specification: Specification) -> None:
    """Refuse formulas that this estimator would answer wrongly."""
    formula = specification.formulas[ONLY_GROUP]
    if len(formula.outcomes) != 1:
        raise SpillpanelError(
            f"The formula has {len(formula.outcomes)} outcomes, and this model takes one. For a "
            "sum, write I(a + b)."
        )
    if not formula.regressors:
        raise SpillpanelError("The formula has no regressor. Add at least one covariate.")
    if formula.absorbed:
        raise SpillpanelError(
            "absorb() is for cross-section models. Unit effects are always removed here; for "
            "period effects, pass time_effects=True or write cluster_time(group)."
        )
    specification.refuse_endog(
        "and this model needs strictly exogenous ones. Name them with [x ~ z], or use NetworkPanel"
    )
    specification.refuse_exog_outcome(ONLY_GROUP)
    outcome = specification.uses(ONLY_GROUP, formula.outcomes[0])
    latest = min(use.delay for use in outcome)
    needed = {use.column for use in outcome if use.delay == latest}
    spatial_outcome = any(use.through_network for use in outcome)
    for term in (*formula.regressors, *formula.instruments):
        outside = term in formula.instruments
        current = {
            use.column
            for use in specification.uses(ONLY_GROUP, term)
            if use.delay <= latest and (outside or use.through_network == spatial_outcome)
        }
        if needed <= current and not term.endogenous:
            role = "an instrument" if outside else "an ordinary regressor"
            raise SpillpanelError(
                f"{term.name} holds the same period's outcome, so it cannot be {role}. Use an "
                "earlier value with lag(), or as a regressor the neighbours' with netmean()."
            )


def is_instrumented(specification: Specification, term: Term) -> bool:
    """Whether a term is bracketed, or holds the outcome or a bracketed variable in any period."""
    formula = specification.formulas[ONLY_GROUP]
    used = {use.column for use in specification.uses(ONLY_GROUP, term)}
    for other in (*formula.outcomes, *(t for t in formula.regressors if t.endogenous)):
        uses = specification.uses(ONLY_GROUP, other)
        # That the neighbours' x is endogenous says nothing about a unit's own x.
        own = not other.endogenous or not any(use.through_network for use in uses)
        latest = min(use.delay for use in uses)
        if own and {use.column for use in uses if use.delay == latest} <= used:
            return True
    return term.endogenous


def peel(specification: Specification, column: DesignColumn) -> Peeled:
    if len(column.term.factors) > 1 or column.name != column.term.name:
        return Peeled(column.name, 0, ())
    node = specification.nodes[ONLY_GROUP][column.term.factors[0]]
    delay = 0
    path = []
    while isinstance(node, NetworkTerm) or (isinstance(node, Lag) and not node.difference):
        delay += node.periods
        path += [node.network] if isinstance(node, NetworkTerm) else []
        node = node.argument
    return Peeled(node, delay, tuple(reversed(path)))


def find_sources(specification: Specification, design: Design) -> tuple[list[Source], list[str]]:
    """The exogenous regressors and outside instruments, and any doubt about them.

    A time or spatial lag of another such variable is no variable of its own: it would bring the
    same instruments twice, and its factors are that variable's.
    """
    exogenous = [c for c in design.regressors if not is_instrumented(specification, c.term)]
    columns = [(column, peel(specification, column)) for column in exogenous + design.instruments]
    families: dict[Node | str, list[tuple[Peeled, Source]]] = {}
    for column, peeled in sorted(columns, key=lambda pair: (len(pair[1].path), pair[1].delay)):
        family = families.setdefault(peeled.base, [])
        for first, source in family:
            if first.delay <= peeled.delay and first.path == peeled.path[: len(first.path)]:
                outside = column.term in specification.formulas[ONLY_GROUP].instruments
                entries = source.asked if outside else source.typed
                entries.append((peeled.delay - first.delay, peeled.path[len(first.path) :]))
                break
        else:
            family.append((peeled, Source(column.name, column.values)))
    if not families:
        raise SpillpanelError(
            "The model has no instrument: every regressor holds the outcome or is endogenous, and "
            "this method takes its instruments from strictly exogenous variables. Add such a "
            "covariate, or an outside instrument as in [lag(y) ~ z]."
        )
    suspect = [c.name for c in design.instruments if is_instrumented(specification, c.term)]
    doubt = (
        f"The outcome or an endogenous regressor is part of the instruments {listed(suspect)}. "
        "This method needs instruments that are unrelated to every unit's errors in every period, "
        "so the estimates are biased. Use outside variables."
    )
    sources = [source for family in families.values() for _, source in family]
    return sources, [doubt] if suspect else []
