"""What the formula of a model without periods may hold."""

from spillpanel.errors import SpillpanelError
from spillpanel.formula.nodes import Lag, NetworkTerm, walk
from spillpanel.formula.specification import ONLY_GROUP, Specification


def refuse_periods(specification: Specification, remedy: str = "") -> None:
    """``remedy`` says how the model could be given periods, if it can."""
    if specification.formulas[ONLY_GROUP].cluster is not None:
        raise _refusal(
            "cluster_time() is for panel models. For fixed effects here, write absorb(group), or "
            "absorb(group, period) for each pair.",
            remedy,
        )
    for node in specification.nodes[ONLY_GROUP].values():
        for part in walk(node):
            if isinstance(part, Lag) or (isinstance(part, NetworkTerm) and part.periods):
                raise _refusal(
                    f"{part.text} needs earlier periods or later ones, which this model does not "
                    "follow. Compute it as a column first; for the neighbours' mean, write "
                    "netmean().",
                    remedy,
                )
    for name, network in specification.networks.items():
        if network.periods is not None:
            raise _refusal(
                f"The network {name!r} changes by period, and this model has no periods. Build it "
                "from one period's links.",
                remedy,
            )


def _refusal(message: str, remedy: str) -> SpillpanelError:
    return SpillpanelError(f"{message} {remedy}".strip())
