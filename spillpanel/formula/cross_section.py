"""What the formula of a model without periods may hold, and its columns less the effects."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np

from spillpanel.data.frames import column, refuse_rows
from spillpanel.data.labels import encode
from spillpanel.data.panel import Panel
from spillpanel.errors import SpillpanelError, counted, shown
from spillpanel.formula.nodes import Lag, NetworkTerm, walk
from spillpanel.formula.specification import ONLY_GROUP, Specification

INTERCEPT = "Intercept"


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
        codes, labels = encode(values)
        problem = f"The cluster_by= column {shown(name)} is missing"
        refuse_rows(codes < 0, values.index, problem, "Fill it in, or drop those rows.")
        if len(labels) < 2:
            raise SpillpanelError(
                f"The cluster_by= column {shown(name)} has {counted(len(labels), 'value')} in the "
                "sample. Cluster on a finer column."
            )
        found.append(codes)
    return found


def cluster_names(names: Any) -> list[Hashable]:
    if names is None:
        return []
    return list(names) if isinstance(names, list | tuple) else [names]
