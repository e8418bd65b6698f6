"""The checks of a regression: do its errors allow for the way that its rows hang together?"""

import numpy as np

from spillpanel.errors import listed
from spillpanel.estimation.iv.solver import LinearFit
from spillpanel.linear.covariances.base import Covariance
from spillpanel.linear.covariances.clustered import Clustered
from spillpanel.linear.shared_shocks import (
    Findings,
    Residuals,
    cells_of,
    check_shared_shocks,
    simultaneous_part,
)
from spillpanel.models.regression.equation import Equation
from spillpanel.results.facts import Check

FEW_CLUSTERS = 20


def check_regression(
    sample: Equation, slopes: LinearFit, cov: np.ndarray, covariance: Covariance
) -> Findings:
    residuals = Residuals(
        slopes.residuals,
        cells_of(sample, sample.has_intercept) if sample.design.networks else None,
        simultaneous=simultaneous_part(sample, cov),
    )
    shared = check_shared_shocks(sample, residuals, covariance)
    uneven = _uneven_clusters(sample, slopes, covariance)
    return Findings([*shared.checks, *uneven.checks], [*shared.doubts, *uneven.doubts])


def _uneven_clusters(sample: Equation, slopes: LinearFit, covariance: Covariance) -> Findings:
    """A coefficient that a few large clusters decide has errors like those of a few clusters."""
    if type(covariance) is not Clustered:
        return Findings([], [])
    groups, *others = covariance.ways(sample)
    # The dummies of a category each rest on a few clusters, and are seldom what a study reports.
    terms = [column.term for column in sample.columns]
    chosen = [at for at, term in enumerate(terms) if terms.count(term) == 1]
    if others or groups.size < FEW_CLUSTERS or not chosen:
        return Findings([], [])
    partialled = slopes.instruments.times(slopes.influence[chosen])
    shares = groups.sums(np.square(partialled, out=partialled))
    effective = shares.sum(axis=1) ** 2 / np.sum(shares**2, axis=1)
    fewest = float(effective.min())
    # Even equal clusters differ by chance, and so count for a little less than their number.
    limit = min(FEW_CLUSTERS, groups.size / 2)
    if fewest >= limit:
        return Findings([], [])
    names = np.array(sample.slope_names, dtype=object)[chosen][effective < limit]
    remedy = "Pass cov_type='jackknife' beside cluster_by=."
    if slopes.overidentified:
        remedy = (
            "Keep one outside instrument for each bracketed term, and pass cov_type='jackknife'."
        )
    doubt = (
        f"A few large clusters decide {listed(names)}: the {groups.size:,} clusters count as "
        f"{fewest:.1f}, so standard errors are too small. {remedy}"
    )
    return Findings(
        [Check("Effective clusters", f"at least {limit:g}", fewest, None, True)], [doubt]
    )
