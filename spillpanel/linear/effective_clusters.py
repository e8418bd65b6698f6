"""Check whether a few clusters decide a coefficient, as the only states with a policy do."""

from collections.abc import Callable
from functools import partial
from itertools import compress

import numpy as np

from spillpanel.errors import listed
from spillpanel.estimation.groups import Groups
from spillpanel.estimation.iv.solver import LinearFit
from spillpanel.linear.covariances.base import Covariance
from spillpanel.linear.covariances.over_time import DriscollKraay
from spillpanel.linear.sample import EstimationSample
from spillpanel.linear.shared_shocks import Findings
from spillpanel.results.facts import Check

# For slopes' positions and some groups, each group's part in each slope's variance.
Shares = Callable[[list[int], Groups], np.ndarray]
FEW_CLUSTERS = 20
WITHOUT_TEST = "Report the estimate without its test, or add more such clusters to the data."
_AS_A_POLICY = "can be far too small, as for a policy in one or two places."
# With three treated clusters or fewer, even the jackknife's tests reject twice too often.
_TOO_FEW = 4
# Below this, the jackknife is no better than the sandwich.
_JUST_ONE = 1.5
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
    """Flag a policy that rests on a few clusters, and name the ``remedy``.

    With ``if_uneven``, the remedy for that, flag any slope that rests on under `FEW_CLUSTERS`.
    """
    ways = [] if isinstance(covariance, DriscollKraay) else covariance.ways(sample)
    ways = [groups for groups in ways if groups.size < len(groups.codes)]
    terms = [column.term for column in sample.columns]
    # The dummies of a category each rest on a few clusters, and are seldom what a study reports.
    single = np.array([bool(ways) and terms.count(term) == 1 for term in terms])
    policies = np.array([own and _repeats_values(sample, at) for at, own in enumerate(single)])
    chosen = np.flatnonzero(single if if_uneven else policies).tolist()
    for groups in ways if chosen else []:
        parts = shares(chosen, groups)
        effective = np.full(len(terms), np.inf)
        # Carter, Schnepel and Steigerwald (2017), for errors that are independent.
        effective[chosen] = parts.sum(axis=1) ** 2 / np.sum(parts**2, axis=1)
        uneven = bool(if_uneven) and groups.size >= FEW_CLUSTERS
        rules = [(policies, _JUST_ONE if uneven else _TOO_FEW, f"{_AS_A_POLICY} {remedy}")]
        rules += [(single, FEW_CLUSTERS, f"are too small. {if_uneven}")] if uneven else []
        for marked, most, advice in rules:
            # Even equal clusters differ by chance, and so count for less than their number.
            limit = min(most, groups.size / 2)
            if (few := marked & (effective < limit)).any():
                fewest = float(effective[few].min())
                doubt = (
                    f"A few clusters decide {listed(compress(sample.slope_names, few))}: the "
                    f"{groups.size:,} clusters count as {fewest:.1f}, so standard errors {advice}"
                )
                check = Check("Effective clusters", f"at least {limit:g}", fewest, None, True)
                return Findings([check], [doubt])
    return Findings([], [])


def _shares(slopes: LinearFit, chosen: list[int], groups: Groups) -> np.ndarray:
    weights = slopes.instruments.times(slopes.influence[chosen])
    return groups.sums(np.square(weights, out=weights))


def _repeats_values(sample: EstimationSample, position: int) -> bool:
    """Whether a regressor takes few values, as a policy dummy and its network terms do."""
    rows = sample.design.rows
    values = sample.columns[position].values[rows[:: 1 + len(rows) // _VALUES_LOOKED_AT]]
    return 2 * len(np.unique(values)) < len(values)
