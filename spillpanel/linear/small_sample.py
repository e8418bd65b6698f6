"""What each family adds to a covariance for a small sample, by its field's convention."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from spillpanel.estimation.groups import Groups
from spillpanel.linear.sample import EstimationSample


class Adjustment(NamedTuple):
    """A factor on the covariance, and the degrees of freedom of its tests."""

    factor: float
    df: float


@dataclass(frozen=True)
class SmallSample:
    """No factor, and normal tests. ``ways`` are the groupings that errors are clustered on."""

    sample: EstimationSample

    def default_type(self, fit: Any) -> str:
        """The covariance that allows any dependence within a unit, and none between."""
        return "robust" if self.sample.units is self.sample.rows else "cluster"

    @property
    def pair_factor(self) -> float:
        """The factor on products of different units' scores."""
        return self.sandwich([self.sample.units]).factor

    def sandwich(self, ways: Sequence[Groups]) -> Adjustment:
        return Adjustment(1.0, np.inf)

    def jackknife(self, groups: Groups) -> Adjustment:
        return Adjustment((groups.size - 1) / groups.size, groups.size - 1)


class ManyUnits(SmallSample):
    """Asymptotic in the units. Fewer groups get the usual factor, and t tests."""

    def sandwich(self, ways: Sequence[Groups]) -> Adjustment:
        fewest = min(groups.size for groups in ways)
        if len(ways) == 1 and fewest >= self.sample.units.size:
            return Adjustment(1.0, np.inf)
        return Adjustment(fewest / (fewest - 1), fewest - 1)


class Reghdfe(SmallSample):
    """As in reghdfe and fixest, where the way with the fewest clusters sets the factor."""

    def sandwich(self, ways: Sequence[Groups], nested: bool = True) -> Adjustment:
        """Without ``nested``, effects cost degrees of freedom even inside the groups."""
        rows = len(self.sample.outcome)
        free = self.sample.residual_df(ways if nested else ())
        fewest = min(groups.size for groups in ways)
        for_coefficients = (rows - 1) / free
        for_clusters = fewest / (fewest - 1)
        df = free if ways[0] is self.sample.rows else fewest - 1
        return Adjustment(for_coefficients * for_clusters, df)
