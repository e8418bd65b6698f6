"""Take unit and cluster-by-period effects out of a dynamic panel's variables."""

from functools import cached_property, partial

import numpy as np

from spillpanel.estimation.effects.absorbed import SHARE_OF_LEVEL, Absorbed
from spillpanel.estimation.effects.cluster_effects import ClusterEffects
from spillpanel.estimation.effects.helmert import PeriodRows, SampleRows, forward_deviations
from spillpanel.estimation.groups import Groups, demean, sums_of_squares
from spillpanel.threads import in_threads

# What is left of a variable is rounding error below this share of its spread.
_SHARE_OF_SPREAD = 1e-9


class ForwardDeviations:
    """Removes effects without mixing in past errors. ``clusters`` is None if periods have none."""

    mixes_rows = True

    def __init__(self, rows: SampleRows, clusters: np.ndarray | None) -> None:
        self.rows = rows
        self.clusters = clusters
        self.cells = None if clusters is None else ClusterEffects(rows, clusters)
        self.n_clusters = 1 if self.cells is None else self.cells.n_clusters
        self.on_rows = rows.drop_last

    @property
    def rank(self) -> int:
        """The number of period effects that the transformed rows lose."""
        return 0 if self.cells is None else self.cells.rank

    @cached_property
    def in_levels(self) -> Absorbed:
        """The same effects, for least squares on the rows as they are."""
        factors = [Groups(self.rows.unit, self.rows.n_units)]
        if self.cells is not None:
            factors.append(Groups(self.cells.cell, self.cells.n_cells))
        return Absorbed(factors, self.rows.weights)

    def remove(self, values: np.ndarray) -> np.ndarray:
        """The transformed variables; 0 for one that the effects absorb.

        ``values`` are left centred on their cluster and period, ready to serve as instruments.
        """
        level, spread = np.sum(in_threads(partial(self._centre, values), self.rows.periods), axis=0)
        rounding = SHARE_OF_LEVEL**2 * level
        transformed = forward_deviations(values, self.rows)
        if self.cells is not None:
            rounding += _SHARE_OF_SPREAD**2 * spread
            if not self.cells.demeaning_suffices:
                in_threads(
                    lambda step: self.remove_cells(transformed[:, step.out], step), self.rows.steps
                )
        transformed[sums_of_squares(transformed) <= rounding] = 0.0
        return transformed

    def remove_cells(self, values: np.ndarray, step: PeriodRows) -> None:
        """Project one period's transformed effects off ``values``, in place."""
        if self.cells is not None:
            self.cells.projection(step).remove(values)

    def as_instruments(self, values: np.ndarray, step: PeriodRows) -> np.ndarray:
        """`remove_cells`, with exact zeros for a variable that they absorb."""
        if self.cells is not None:
            before = sums_of_squares(values)
            self.remove_cells(values, step)
            values[sums_of_squares(values) <= _SHARE_OF_SPREAD**2 * before] = 0.0
        return values

    def _centre(self, values: np.ndarray, step: PeriodRows) -> tuple[np.ndarray, np.ndarray]:
        """Subtract a period's cluster means in place. Returns the squares before and after."""
        block = values[:, step.rows]
        before = sums_of_squares(block)
        if self.clusters is None:
            return before, before
        weights = self.rows.weights
        demean(block, self.clusters[step.rows], None if weights is None else weights[step.rows])
        after = sums_of_squares(block)
        # Rescaled, a period's rounding error would pass for an instrument.
        block[after <= SHARE_OF_LEVEL**2 * before] = 0.0
        return before, after
