"""What the formula of a model without periods may hold."""

from spillpanel.errors import SpillpanelError
from spillpanel.formula.nodes import Lag, NetworkTerm, walk
from spillpanel.formula.specification import ONLY_GROUP, Specification


def refuse_periods(specification: Specification) -> None:
    if specification.formulas[ONLY_GROUP].cluster is not None:
        raise SpillpanelError(
            "cluster_time() is for panel models. For fixed effects here, write absorb(group), or "
            "absorb(group, period) for each pair."
        )
    for node in specification.nodes[ONLY_GROUP].values():
        for part in walk(node):
            if isinstance(part, Lag) or (isinstance(part, NetworkTerm) and part.periods):
                raise SpillpanelError(
                    f"{part.text} needs earlier periods, which this model does not follow. Compute "
                    "it as a column first; for the neighbours' mean, write netmean()."
                )
    for name, network in specification.networks.items():
        if network.periods is not None:
            raise SpillpanelError(
                f"The network {name!r} changes by period, and this model has no periods. Build it "
                "from one period's links."
            )
