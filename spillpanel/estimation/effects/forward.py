"""Take unit and cluster-by-period effects out of a dynamic panel's variables."""

from __future__ import annotations

import numpy as np

from spillpanel.estimation.effects.absorbed import fit_effects
from spillpanel.estimation.effects.cluster_effects import ClusterEffects
from spillpanel.estimation.effects.helmert import PeriodRows, SampleRows, forward_deviations
from spillpanel.estimation.groups import demean, sums_of_squares

# What is left of a variable is rounding error below these shares of its size.
_SHARE_OF_LEVEL = 1e-13
_SHARE_OF_SPREAD = 1e-9


class PanelTransform:
    """The transform for one sample. ``clusters`` is None for a model without period effects."""

    def __init__(self, unit: np.ndarray, period: np.ndarray, clusters: np.ndarray | None) -> None:
        self.rows = SampleRows(unit, period)
        self.clusters = clusters
        self.effects = None if clusters is None else ClusterEffects(self.rows, clusters)

    @property
    def n_clusters(self) -> int:
        return 1 if self.effects is None else self.effects.n_clusters

    @property
    def effects_rank(self) -> int:
        return 0 if self.effects is None else self.effects.rank

    @property
    def inflation(self) -> float:
        """What makes up for the variance that residuals lose with the period effects."""
        return self.rows.n_transformed / (self.rows.n_transformed - self.effects_rank)

    def centre(self, values: np.ndarray) -> np.ndarray:
        """Subtract cluster-period means in place, and return the sums of squares from before."""
        level = np.zeros(len(values))
        for step in self.rows.periods:
            block = values[:, step.rows]
            before = sums_of_squares(block)
            level += before
            if self.clusters is not None:
                demean(block, self.clusters[step.rows])
                # Rescaled, a period's rounding error would pass for an instrument.
                block[sums_of_squares(block) <= _SHARE_OF_LEVEL**2 * before] = 0.0
        return level

    def apply(self, centred: np.ndarray, level: np.ndarray) -> np.ndarray:
        """The transformed variables. One that the effects absorb comes back as exact zeros."""
        transformed = forward_deviations(centred, self.rows)
        if self.effects is not None and not self.effects.demeaning_suffices:
            for step in self.rows.steps:
                self.remove_effects(transformed[:, step.out], step)
        rounding = _SHARE_OF_LEVEL**2 * level
        if self.effects is not None:
            rounding += _SHARE_OF_SPREAD**2 * sums_of_squares(centred)
        transformed[sums_of_squares(transformed) <= rounding] = 0.0
        return transformed

    def within(self, values: np.ndarray) -> np.ndarray:
        """One variable in levels, less its least-squares fit on all the effects."""
        cells = [] if self.effects is None else [self.effects.cell]
        return fit_effects(values, [self.rows.unit, *cells])[1]

    def remove_effects(self, values: np.ndarray, step: PeriodRows) -> None:
        """Project one period's transformed effects off ``values``, in place."""
        if self.effects is not None:
            self.effects.projection(step).remove(values)

    def as_instruments(self, values: np.ndarray, step: PeriodRows) -> None:
        """`remove_effects`, with exact zeros for a variable that they absorb."""
        if self.effects is not None:
            before = sums_of_squares(values)
            self.remove_effects(values, step)
            values[sums_of_squares(values) <= _SHARE_OF_SPREAD**2 * before] = 0.0
