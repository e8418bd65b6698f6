"""Errors that may be correlated within groups, in one way or several."""

from dataclasses import dataclass
from functools import reduce
from itertools import combinations
from operator import and_
from typing import Any

import numpy as np

from spillpanel.data.frames import name_list
from spillpanel.errors import SpillpanelError, listed
from spillpanel.estimation.groups import Groups
from spillpanel.estimation.iv.jackknife import leave_out_shifts
from spillpanel.estimation.linear import GRAM_TOLERANCE
from spillpanel.linear.covariances.base import Covariance, Estimate, GroupScores, Variance
from spillpanel.linear.sample import EstimationSample
from spillpanel.linear.small_sample import SmallSample

# Each further way doubles the number of covariances to add up.
_MOST_WAYS = 8


@dataclass(frozen=True)
class Clustered(Covariance):
    """By the columns ``cluster_by``; without them, by unit."""

    name = "cluster"
    cluster_by: Any = None

    def ways(self, sample: EstimationSample) -> list[Groups]:
        names = name_list(self.cluster_by)
        if len(names) > _MOST_WAYS:
            raise SpillpanelError(
                f"cluster_by= takes the names of up to {_MOST_WAYS} columns, not {len(names):,} "
                "values. Put the clusters in a column of the data, and give its name."
            )
        if not names and sample.units is sample.rows and self.name == "cluster":
            raise SpillpanelError("Clustered errors need cluster_by=, the column of the clusters.")
        return [sample.clusters(name, or_periods=len(names) > 1) for name in names] or [
            sample.units
        ]

    def meat(self, scores: GroupScores, sample: EstimationSample) -> np.ndarray:
        # Cameron, Gelbach and Miller (2011): add the ways, and subtract what two of them share.
        ways = self.ways(sample)
        parts = []
        for count in range(1, len(ways) + 1):
            for chosen in combinations(ways, count):
                sums = scores(reduce(and_, chosen))
                parts.append(-((-1) ** count) * (sums @ sums.T))
        return np.add.reduce(parts)

    def estimate(self, fit: Estimate, rule: SmallSample) -> Variance:
        found = super().estimate(fit, rule)
        negative = np.diag(found.matrix) < 0
        if not negative.any():
            return found
        ways = self.ways(rule.sample)
        matrix = np.add.reduce([sums @ sums.T for sums in map(fit.scores, ways)])
        doubt = (
            f"Clustering in several ways gave {listed(np.array(rule.sample.names)[negative])} a "
            "negative variance. The errors add the one-way covariances instead, which is "
            "conservative."
        )
        return self.variance(matrix, rule.sandwich(ways), rule.sample)._replace(doubts=[doubt])


class Jackknife(Clustered):
    """How far the estimates move when each group is left out."""

    name = "jackknife"

    def estimate(self, fit: Estimate, rule: SmallSample) -> Variance:
        groups, *others = self.ways(rule.sample)
        if others:
            raise SpillpanelError(
                "The jackknife leaves out the groups of one column. Pass cov_type='cluster' for "
                "several."
            )
        if self.linear(fit).overidentified:
            raise SpillpanelError(
                "The jackknife needs one instrument for each regressor, and this fit has more. "
                "Pass cov_type='cluster'."
            )
        if rule.sample.least_remainder <= GRAM_TOLERANCE:
            raise SpillpanelError(
                "The regressors are too nearly collinear for the jackknife. Subtract a typical "
                "value before taking powers, as in I((year - 2015) ** 3), or pass "
                "cov_type='cluster'."
            )
        shifts = leave_out_shifts(self.linear(fit), groups)
        return self.variance(shifts @ shifts.T, rule.jackknife(groups), rule.sample)
