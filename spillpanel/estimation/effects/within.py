"""Take unit and cluster-by-period effects out by least squares, and keep every row."""

import numpy as np

from spillpanel.estimation.effects.forward import ForwardDeviations
from spillpanel.estimation.effects.helmert import PeriodRows, select
from spillpanel.estimation.groups import demean


class Within(ForwardDeviations):
    """The effects of ``forward``, for a fit whose tests work period by period in the same way."""

    def __init__(self, forward: ForwardDeviations) -> None:
        vars(self).update(vars(forward))
        self.in_levels = forward.in_levels
        self.rows = forward.rows.untransformed()
        self.on_rows = self.in_levels.on_rows

    @property
    def rank(self) -> int:
        """Each cluster's first period effect is among its units' effects already."""
        return 0 if self.cells is None else self.cells.n_cells - self.n_clusters

    def remove(self, values: np.ndarray) -> np.ndarray:
        return self.in_levels.remove(values)

    def remove_cells(self, values: np.ndarray, step: PeriodRows) -> None:
        if self.clusters is not None:
            root = 1.0 if step.weight is None else np.sqrt(step.weight)
            values /= root
            demean(values, select(self.clusters[step.rows], step.kept), step.weight)
            values *= root
