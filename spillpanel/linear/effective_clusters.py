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
# With fewer treated clusters, tests reject over twice too often.
_TOO_FEW = 6
_TOO_FEW_FOR_JACKKNIFE = 4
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
    too_few = _TOO_FEW_FOR_JACKKNIFE if covariance.name == "jackknife" else _TOO_FEW
    for groups in ways if chosen else []:
        parts = shares(chosen, groups)
        effective = np.full(len(terms), np.inf)
        # Carter, Schnepel and Steigerwald (2017), for errors that are independent.
        effective[chosen] = parts.sum(axis=1) ** 2 / np.sum(parts**2, axis=1)
        uneven = bool(if_uneven) and groups.size >= FEW_CLUSTERS
        found = _flag(
            sample,
            groups,
            np.where(policies, effective, np.inf),
            _JUST_ONE if uneven else too_few,
            f"can be far too small, as for a policy in a few places. {remedy}",
        )
        if uneven and not found.checks:
            found = _flag(sample, groups, effective, FEW_CLUSTERS, f"are too small. {if_uneven}")
        if found.checks:
            return found
    return Findings([], [])


def _flag(
    sample: EstimationSample, groups: Groups, effective: np.ndarray, needed: float, advice: str
) -> Findings:
    # Even equal clusters differ by chance, and so count for less than their number.
    limit = min(needed, groups.size / 2)
    names = tuple(compress(sample.slope_names, effective < limit))
    if not names:
        return Findings([], [])
    fewest = float(np.nanmin(effective))
    doubt = (
        f"A few clusters decide {listed(names)}: the {groups.size:,} clusters count as "
        f"{fewest:.1f}, so standard errors {advice}"
    )
    check = Check("Effective clusters", f"at least {limit:g}", fewest, None, True, names)
    return Findings([check], [doubt])


def _shares(slopes: LinearFit, chosen: list[int], groups: Groups) -> np.ndarray:
    weights = slopes.instruments.times(slopes.influence[chosen])
    return groups.sums(np.square(weights, out=weights))


def _repeats_values(sample: EstimationSample, position: int) -> bool:
    """Whether a regressor takes few values, as a policy dummy and its network terms do."""
    rows = sample.design.rows
    values = sample.columns[position].values[rows[:: 1 + len(rows) // _VALUES_LOOKED_AT]]
    return 2 * len(np.unique(values)) < len(values)
