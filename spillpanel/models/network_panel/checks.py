"""Refuse formulas that this estimator would answer wrongly."""

from spillpanel.errors import SpillpanelError
from spillpanel.formula.parse import Term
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
    for term in (*formula.regressors, *formula.instruments):
        if not term.endogenous and carries_outcome(specification, group, term, group, True):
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
        if source != target and carries_outcome(specification, target, term, source, True)
    }
    reach = set(links)
    for _ in specification.formulas:
        reach |= {(first, last) for first, via in reach for other, last in links if other == via}
    doubts: dict[str, list[str]] = {group: [] for group in specification.formulas}
    for source, target in links:
        formula = specification.formulas[target]
        for term in (*formula.regressors, *formula.instruments):
            if term.endogenous or not carries_outcome(specification, target, term, source, True):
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


def carries_outcome(
    specification: Specification, target: str, term: Term, source: str, same_period: bool = False
) -> bool:
    """Whether a term of ``target``'s equation uses every column of ``source``'s outcome."""
    outcome = specification.uses(source, specification.formulas[source].outcomes[0])
    latest = min(use.delay for use in outcome)
    needed = {(use.group, use.column) for use in outcome if use.delay == latest}
    used = specification.uses(target, term)
    return needed <= {(u.group, u.column) for u in used if not same_period or u.delay == latest}
