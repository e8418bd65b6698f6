"""Refuse formulas that this estimator would answer wrongly."""

from spillpanel.errors import SpillpanelError
from spillpanel.formula.parse import Term
from spillpanel.formula.selection import refuse_weights
from spillpanel.formula.specification import Specification


def check_formula(specification: Specification, group: str, time_effects: bool) -> None:
    formula = specification.formulas[group]
    if len(formula.outcomes) != 1:
        raise SpillpanelError(
            f"The formula has {len(formula.outcomes)} outcomes, and this model takes one. For a "
            "sum, write I(a + b); for several groups, use SpilloverSystem."
        )
    if not formula.regressors:
        raise SpillpanelError(
            "The formula has no regressor. Add one, such as lag() of the outcome."
        )
    if formula.absorbed:
        raise SpillpanelError(
            "absorb() is for cross-section models. Unit effects are always removed here; for an "
            "effect for each group in each period, write cluster_time(group)."
        )
    if formula.cluster is not None and not time_effects:
        raise SpillpanelError(
            "cluster_time() asks for period effects, and time_effects=False for none. Leave out "
            "one of them."
        )
    specification.refuse_exog_outcome(group)
    for term in (*formula.regressors, *formula.instruments):
        instrumented = term.endogenous or term.timing == "endog"
        if not instrumented and specification.carries_outcome(group, term, group, "now"):
            raise SpillpanelError(
                f"{term.name} holds the same period's outcome, so it is endogenous. Use an earlier "
                f"value, with lag() or netlag(), or instrument it with [{term.name} ~ z], where z "
                "does not hold that outcome."
            )


def check_simultaneity(specification: Specification) -> dict[str, list[str]]:
    """Refuse same-period feedback between groups; return the doubts about one-way links."""
    links = {
        (source, target): term
        for target, formula in specification.formulas.items()
        for source in specification.formulas
        for term in (*formula.regressors, *formula.instruments)
        if source != target and specification.carries_outcome(target, term, source, "now")
    }
    reach = set(links)
    for _ in specification.formulas:
        reach |= {(first, last) for first, via in reach for other, last in links if other == via}
    doubts: dict[str, list[str]] = {group: [] for group in specification.formulas}
    for source, target in links:
        formula = specification.formulas[target]
        for term in (*formula.regressors, *formula.instruments):
            if (
                term.endogenous
                or term.timing == "endog"
                or not specification.carries_outcome(target, term, source, "now")
            ):
                continue
            if (target, source) in reach:
                raise SpillpanelError(
                    f"{term.name} is endogenous: {source!r} and {target!r} respond to each other's "
                    f"outcome in the same period. Use netlag(), or write [{term.name} ~ z]."
                )
            doubts[target].append(
                f"{term.name} holds the same period's outcome of {source!r}. That is valid only if "
                f"the two groups' errors are unrelated; otherwise write [{term.name} ~ z]."
            )
    return doubts


def timing_doubts(specification: Specification, group: str) -> list[str]:
    """Terms that move with an ``endog()`` one in the same period, but are not marked."""
    terms = specification.formulas[group].regressors

    def own_columns(term: Term) -> set[tuple[object, int]]:
        return {
            (use.column, use.delay)
            for use in specification.uses(group, term)
            if not use.through_network
        }

    marked = {term: own_columns(term) for term in terms if term.timing == "endog"}
    return [
        f"{other.name} is endogenous, and {term.name} is computed from it, so it probably is too. "
        f"Write endog({other.name} + {term.name})."
        for other, columns in marked.items()
        for term in terms
        if columns and term not in marked and not term.endogenous and columns <= own_columns(term)
    ]


def check_within(specification: Specification, group: str, method: str) -> None:
    if method == "corrected":
        refuse_weights(
            specification.selections[group].weights,
            "method='corrected'",
            "its correction takes a unit's errors to have one variance. Use instruments='pooled' "
            "in its place.",
        )
    for term in specification.formulas[group].regressors:
        if term.endogenous or term.timing == "endog":
            raise SpillpanelError(
                f"method={method!r} uses no instruments, and {term.name} is marked endogenous. "
                "Leave out method=; for 2SLS after the within transform, use regress with absorb()."
            )
