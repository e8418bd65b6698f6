"""Check whether a few clusters decide a coefficient, as the only states with a policy do."""

from collections.abc import Callable
from functools import partial

import numpy as np

from spillpanel.errors import listed
from spillpanel.estimation.groups import Groups
from spillpanel.estimation.iv.solver import LinearFit
from spillpanel.formula.design import in_sample
from spillpanel.linear.covariances.base import Covariance
from spillpanel.linear.covariances.over_time import DriscollKraay
from spillpanel.linear.sample import EstimationSample
from spillpanel.linear.shared_shocks import Findings
from spillpanel.results.facts import Check

# For slopes' positions and some groups, each group's part in each slope's variance.
Shares = Callable[[list[int], Groups], np.ndarray]
FEW_CLUSTERS = 20
WITHOUT_TEST = "Report the estimate without its test, or add more such clusters to the data."
# With three treated clusters or fewer, even the jackknife's tests reject twice too often.
_TOO_FEW = 4
# Below this, the jackknife is no better than the sandwich.
_JUST_ONE = 1.5
_MANY_CLUSTERS = 5000
_VALUES_LOOKED_AT = 2000


def shares_of(slopes: LinearFit) -> Shares:
    return partial(_shares, slopes)


def check_effective_clusters(
    sample: EstimationSample,
    covariance: Covariance,
    shares: Shares,
    remedy: str = WITHOUT_TEST,
    if_uneven: str | None = None,
) -> Findings:
    """``if_uneven`` is the remedy for up to `FEW_CLUSTERS`; without one, those are not flagged."""
    for groups in [] if isinstance(covariance, DriscollKraay) else covariance.ways(sample):
        if groups.size == len(groups.codes):
            continue
        chosen = _candidates(sample, groups.size >= _MANY_CLUSTERS and not if_uneven)
        if not chosen:
            continue
        parts = shares(chosen, groups)
        # Carter, Schnepel and Steigerwald (2017), for errors that are independent.
        effective = parts.sum(axis=1) ** 2 / np.sum(parts**2, axis=1)
        fewest = float(effective.min())
        limit: float = _TOO_FEW
        advice = f"far too small, as for a policy in one or two places. {remedy}"
        if if_uneven and groups.size >= FEW_CLUSTERS and fewest >= _JUST_ONE:
            limit = FEW_CLUSTERS
            advice = f"too small. {if_uneven}"
        # Even equal clusters differ by chance, and so count for a little less than their number.
        limit = min(limit, groups.size / 2)
        if fewest < limit:
            names = np.array(sample.slope_names, dtype=object)[chosen][effective < limit]
            doubt = (
                f"A few clusters decide {listed(names)}: the {groups.size:,} clusters count as "
                f"{fewest:.1f}, so standard errors are {advice}"
            )
            check = Check("Effective clusters", f"at least {limit:g}", fewest, None, True)
            return Findings([check], [doubt])
    return Findings([], [])


def _shares(slopes: LinearFit, chosen: list[int], groups: Groups) -> np.ndarray:
    weights = slopes.instruments.times(slopes.influence[chosen])
    return groups.sums(np.square(weights, out=weights))


def _candidates(sample: EstimationSample, among_many: bool) -> list[int]:
    """The slopes to look at. ``among_many`` clusters, only a regressor that repeats its values."""
    terms = [column.term for column in sample.columns]
    # The dummies of a category each rest on a few clusters, and are seldom what a study reports.
    chosen = [at for at, term in enumerate(terms) if terms.count(term) == 1]
    if not among_many:
        return chosen
    rows = sample.design.rows[:: 1 + len(sample.design.rows) // _VALUES_LOOKED_AT]
    values = {at: in_sample(sample.columns[at].values, rows) for at in chosen}
    return [at for at, own in values.items() if 2 * len(np.unique(own)) < len(own)]
