"""Refuse formulas that the peer estimator would answer wrongly."""

from spillpanel.errors import SpillpanelError
from spillpanel.formula.parse import Term
from spillpanel.formula.specification import ONLY_GROUP, Specification


def check_formula(specification: Specification) -> None:
    formula = specification.formulas[ONLY_GROUP]
    if len(formula.outcomes) != 1 or not formula.regressors:
        raise SpillpanelError(
            "The formula needs one outcome and at least one regressor, as in "
            "'y ~ x + netmean(x, friends) + netmean(y, friends)'."
        )
    specification.refuse_endog("and a cross-section has none. Name the instruments with [x ~ z]")
    specification.refuse_exog_outcome(ONLY_GROUP)
    outcome = _columns(specification, formula.outcomes[0])
    for term in (*formula.regressors, *formula.instruments):
        own = {u.column for u in specification.uses(ONLY_GROUP, term) if not u.through_network}
        if outcome <= own or (term in formula.instruments and holds_outcome(specification, term)):
            raise SpillpanelError(
                f"{term.name} holds the outcome itself. The outcome may stand on the right only as "
                "the peers' mean, netmean(), and never among the instruments."
            )
    instrumented = [t for t in formula.regressors if t.endogenous]
    for term in formula.regressors:
        used = {u.column for u in specification.uses(ONLY_GROUP, term) if u.through_network}
        for other in [] if term.endogenous or holds_outcome(specification, term) else instrumented:
            if _columns(specification, other) <= used:
                raise SpillpanelError(
                    f"{other.name} is endogenous, so {term.name} is too. Put both in the bracket, "
                    f"as in [{other.name} + {term.name} ~ z]."
                )


def holds_outcome(specification: Specification, term: Term) -> bool:
    outcome = specification.formulas[ONLY_GROUP].outcomes[0]
    return _columns(specification, outcome) <= _columns(specification, term)


def _columns(specification: Specification, term: Term) -> set[object]:
    return {use.column for use in specification.uses(ONLY_GROUP, term)}
