"""The checks of a regression: do its errors allow for the way that its rows hang together?"""

import numpy as np

from spillpanel.estimation.iv.solver import LinearFit
from spillpanel.linear.covariances.base import Covariance
from spillpanel.linear.covariances.clustered import Clustered
from spillpanel.linear.effective_clusters import check_effective_clusters, shares_of
from spillpanel.linear.shared_shocks import (
    Findings,
    Residuals,
    cells_of,
    check_shared_shocks,
    simultaneous_part,
)
from spillpanel.models.regression.equation import Equation


def check_regression(
    sample: Equation, slopes: LinearFit, cov: np.ndarray, covariance: Covariance
) -> Findings:
    residuals = Residuals(
        slopes.residuals,
        cells_of(sample, sample.has_intercept) if sample.design.networks else None,
        simultaneous=simultaneous_part(sample, cov),
    )
    shared = check_shared_shocks(sample, residuals, covariance)
    remedy = _jackknife_remedy(sample, slopes, covariance)
    few = check_effective_clusters(sample, covariance, shares_of(slopes), if_uneven=remedy)
    return shared.joined(few)


def _jackknife_remedy(sample: Equation, slopes: LinearFit, covariance: Covariance) -> str | None:
    if type(covariance) is not Clustered or len(covariance.ways(sample)) > 1:
        return None
    if slopes.overidentified:
        return "Keep one outside instrument for each bracketed term, and pass cov_type='jackknife'."
    return "Pass cov_type='jackknife' beside cluster_by=."
