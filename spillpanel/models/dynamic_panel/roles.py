"""What the formula and the list of instruments say of each variable."""

import ast
from collections.abc import Iterator

from spillpanel.errors import SpillpanelError, listed
from spillpanel.formula.instrument_list import InstrumentGroup
from spillpanel.formula.naming import as_typed
from spillpanel.formula.nodes import Lag
from spillpanel.formula.parse import Factor, Term
from spillpanel.formula.quoting import unquote
from spillpanel.formula.specification import ONLY_GROUP, Specification


def check_formula(specification: Specification, by_default: bool) -> None:
    formula = specification.formulas[ONLY_GROUP]
    if len(formula.outcomes) != 1 or not formula.regressors:
        raise SpillpanelError(
            "DynamicPanel takes one outcome and at least one regressor, as in 'y ~ lag(y) + x'. "
            "For a sum, write I(a + b)."
        )
    if formula.cluster is not None or formula.absorbed:
        raise SpillpanelError(
            "DynamicPanel removes unit effects, and has one effect for each period. For "
            "cluster_time(), use NetworkPanel with instruments='gmm'; in place of absorb(g), write "
            "exog(C(g))."
        )
    specification.refuse_exog_outcome(ONLY_GROUP)
    for term in (*formula.regressors, *formula.instruments):
        if term.endogenous or term.timing == "endog" or not _holds(specification, term, "now"):
            continue
        if by_default or not _holds(specification, term, "neighbours now"):
            raise SpillpanelError(
                f"{term.name} holds the same period's outcome, so it is endogenous. Use an earlier "
                f"value, or write endog({term.name}), or instrument it with [{term.name} ~ z]."
            )


def default_instruments(specification: Specification) -> str:
    """The list that follows from ``exog()``, ``endog()`` and brackets, as a user would type it."""
    formula = specification.formulas[ONLY_GROUP]
    firsts: dict[str, int] = {}
    for term in formula.regressors:
        if not term.endogenous and term.timing != "exog":
            variable, lags = _variable_of(specification, term)
            offer = lags + (2 if term.timing == "endog" else 1)
            firsts[variable] = min(offer, firsts.get(variable, offer))
    groups = [f"gmm({variable}, {first})" for variable, first in firsts.items()]
    exogenous = [term for term in formula.regressors if term.timing == "exog"]
    if names := [_typed(term) for term in (*exogenous, *formula.instruments)]:
        groups.append(f'iv({" + ".join(names)}, equation="transformed")')
    return " + ".join(groups)


def unused_marks(specification: Specification) -> list[str]:
    terms = specification.formulas[ONLY_GROUP].regressors
    marked = [term.name for term in terms if term.timing or term.endogenous]
    doubt = (
        f"instruments= is the whole list, so the marks on {listed(marked)} change nothing. Leave "
        "out exog(), endog() and brackets, or else instruments=."
    )
    return [doubt] if marked else []


def nearest_outcome(
    specification: Specification, group: InstrumentGroup, term: Term, travel: int = 0
) -> int | None:
    """How many periods back a term holds the outcome, if at all. Neighbours' add ``travel``."""
    formula = specification.formulas[ONLY_GROUP]
    if not _holds(specification, term, "ever"):
        return None
    outcome = specification.uses(ONLY_GROUP, formula.outcomes[0])
    latest = min(use.delay for use in outcome)
    columns = {use.column for use in outcome if use.delay == latest}
    uses = [use for use in specification.uses(ONLY_GROUP, term) if use.column in columns]
    delay = min(use.delay + (travel if use.through_network else 0) for use in uses) - latest
    return delay + group.first if group.kind == "gmm" else delay


def invalid_instruments(
    specification: Specification, system: bool, transform: str
) -> Iterator[str]:
    """Doubts about instruments that hold an outcome which the row's own errors have moved."""
    # Without same-period spillovers, an error takes a period to reach the neighbours.
    regressors = specification.formulas[ONLY_GROUP].regressors
    travel = 0 if any(_holds(specification, term, "now") for term in regressors) else 1
    for group in specification.instrument_lists[ONLY_GROUP]:
        in_levels = system and group.equation != "transformed"
        transformed = group.equation != "levels"
        for term in group.terms:
            lag = nearest_outcome(specification, group, term, travel)
            if lag is None or not (in_levels or transformed):
                continue
            least = 2 if transformed else 1
            remedy = f"Start its lags at {group.first + least - lag}."
            if group.kind == "iv":
                remedy = "Put it inside gmm()."
            # iv() keeps the unit effect in levels, and orthogonal deviations bring in later values.
            if lag < least or (group.kind == "iv" and (in_levels or transform == "fod")):
                yield (
                    f"In {group.label}, {term.name} holds outcomes that the equation's errors or "
                    f"unit effects move, so it is no valid instrument, and the estimates are "
                    f"biased. {remedy}"
                )


def _holds(specification: Specification, term: Term, when: str) -> bool:
    return specification.carries_outcome(ONLY_GROUP, term, ONLY_GROUP, when)


def _variable_of(specification: Specification, term: Term) -> tuple[str, int]:
    """``x`` and 2 for ``lag(x, 2)``; any other term is a variable of its own."""
    factor, *others = term.factors
    node = specification.nodes[ONLY_GROUP][factor]
    tree = ast.parse(factor.code, mode="eval").body if isinstance(node, Lag) else None
    lags = 0
    while not others and isinstance(node, Lag) and not node.difference and node.periods > 0:
        if not isinstance(tree, ast.Call) or not tree.args:
            break
        lags += node.periods
        node = node.argument
        tree = tree.args[0]
    if not lags or tree is None:
        return _typed(term), 0
    code = ast.unparse(tree)
    return as_typed(Factor(unquote(code), code)), lags


def _typed(term: Term) -> str:
    return ":".join(map(as_typed, term.factors))
