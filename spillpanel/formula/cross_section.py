"""What the formula of a model without periods may hold, and its columns less the effects."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np

from spillpanel.data.frames import column, name_list
from spillpanel.data.labels import check_one_spelling, encode_ids
from spillpanel.data.panel import Panel
from spillpanel.errors import SpillpanelError, counted, shown
from spillpanel.formula.nodes import Lag, NetworkTerm, walk
from spillpanel.formula.specification import ONLY_GROUP, Specification

INTERCEPT = "Intercept"
# Each further way doubles the number of covariances to add up.
_MOST_CLUSTERINGS = 8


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


def error_clusters(panel: Panel, rows: np.ndarray, names: Any) -> list[np.ndarray]:
    """The sample's codes in each column that ``cluster_by=`` names."""
    found = []
    for name in cluster_names(names):
        values = column(panel._frame, name, "cluster_by= column").take(panel._rows.order[rows])
        role = f"cluster_by= column {shown(name)}"
        codes, labels = encode_ids(values, role)
        check_one_spelling(labels, role)
        if len(labels) < 2:
            raise SpillpanelError(
                f"The cluster_by= column {shown(name)} has {counted(len(labels), 'value')} in the "
                "sample. Cluster on a finer column."
            )
        found.append(codes)
    return found


def cluster_names(names: Any) -> list[Hashable]:
    found = name_list(names)
    if len(found) > _MOST_CLUSTERINGS:
        raise SpillpanelError(
            f"cluster_by= takes the names of up to {_MOST_CLUSTERINGS} columns, not {len(found):,} "
            "values. Put the clusters in a column of the data, and give its name."
        )
    return found
