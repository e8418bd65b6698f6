"""Read from a formula which terms hold the outcome, and refuse what the likelihood cannot fit."""

from typing import Any, NamedTuple

from spillpanel.errors import SpillpanelError, shown, unknown
from spillpanel.formula.cross_section import refuse_periods
from spillpanel.formula.nodes import Lag, NetworkTerm
from spillpanel.formula.parse import Term
from spillpanel.formula.selection import refuse_weights
from spillpanel.formula.specification import ONLY_GROUP, Specification

ERROR = "error"
_BY_INSTRUMENTS = "Use SpatialFactorPanel, or PeerEffects on a cross-section"


class Roles(NamedTuple):
    """``spatial`` is the same period's ``netmean`` of the outcome.

    ``lags`` hold the last period's outcome, plain or through a network. ``other_lags`` hold it in
    any other way.
    """

    spatial: tuple[Term, NetworkTerm] | None
    lags: dict[Term, NetworkTerm | None]
    other_lags: list[Term]

    @property
    def dynamic(self) -> bool:
        return bool(self.lags or self.other_lags)


def read_roles(specification: Specification, error: Any, has_periods: bool) -> Roles:
    _check_formula(specification, has_periods)
    if error is not None and not isinstance(error, str):
        raise SpillpanelError(
            f"error= takes a network's name, not {shown(error)}. Pass the network in networks=."
        )
    if error is not None and error not in specification.all_networks:
        raise unknown("network in error=", error, specification.all_networks)
    spatial = None
    lags = {}
    other_lags = []
    for term in specification.formulas[ONLY_GROUP].regressors:
        if not specification.carries_outcome(ONLY_GROUP, term, ONLY_GROUP):
            continue
        delay, network = _route(specification, term)
        if not specification.carries_outcome(ONLY_GROUP, term, ONLY_GROUP, "now"):
            if delay == 1:
                lags[term] = network
            else:
                other_lags.append(term)
        elif delay == 0 and network is not None and spatial is None:
            spatial = term, network
        else:
            raise SpillpanelError(
                f"{term.name} holds the same period's outcome. The likelihood takes one such term, "
                f"netmean() of the outcome exactly as it stands on the left. {_BY_INSTRUMENTS}, "
                "for several networks or an interaction."
            )
    return Roles(spatial, lags, other_lags)


def _route(specification: Specification, term: Term) -> tuple[int | None, NetworkTerm | None]:
    """The delay and network by which a term is the outcome; no delay if it is anything else."""
    nodes = specification.nodes[ONLY_GROUP]
    node = nodes[term.factors[0]]
    outcome = nodes[specification.formulas[ONLY_GROUP].outcomes[0].factors[0]]
    delay = 0
    network = None
    while node != outcome and len(term.factors) == 1:
        if isinstance(node, Lag) and not node.difference:
            delay += node.periods
        elif isinstance(node, NetworkTerm) and not node.periods and network is None:
            network = node
        else:
            break
        node = node.argument
    return (delay, network) if node == outcome and len(term.factors) == 1 else (None, None)


def _check_formula(specification: Specification, has_periods: bool) -> None:
    formula = specification.formulas[ONLY_GROUP]
    if (
        len(formula.outcomes) != 1
        or len(formula.outcomes[0].factors) != 1
        or not formula.regressors
    ):
        raise SpillpanelError(
            "The formula needs one outcome and at least one regressor, as in "
            "'y ~ netmean(y, W) + x'. For a sum or a product, write I()."
        )
    if not has_periods:
        refuse_periods(specification, "In SpatialPanel, pass time=.")
    if formula.absorbed or formula.cluster is not None:
        raise SpillpanelError(
            "SpatialPanel takes its effects from effects=, as 'unit', 'time' or 'both'. For other "
            "groups, write dummies such as C(region)."
        )
    for term in formula.regressors:
        if term.endogenous or term.timing == "endog":
            raise SpillpanelError(
                f"The likelihood uses no instruments, and {term.name} is marked endogenous. It "
                f"allows for netmean() of the outcome by itself, with no mark. {_BY_INSTRUMENTS}, "
                "for any other endogenous regressor."
            )
        if term.name == ERROR:
            raise SpillpanelError(
                f"{ERROR!r} names the spatial error's coefficient. Rename the column."
            )
    specification.refuse_exog_outcome(ONLY_GROUP)
    refuse_weights(
        specification.selections[ONLY_GROUP].weights,
        "SpatialPanel",
        "the likelihood gives all errors one variance. For unequal variances, fit with "
        "cov_type='robust'; for weights, use regress with [netmean(y, W) ~ netmean(x, W)].",
    )
