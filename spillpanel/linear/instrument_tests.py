"""Hansen's test under any covariance."""

from spillpanel.estimation.iv.instruments import Scores
from spillpanel.estimation.iv.solver import Moments
from spillpanel.linear.covariances.base import Covariance
from spillpanel.linear.sample import EstimationSample
from spillpanel.results.hypothesis import HypothesisTest, chi2_test


def hansen_test(
    moments: Moments,
    scores: Scores,
    covariance: Covariance,
    sample: EstimationSample,
    whose: str = "the",
) -> HypothesisTest | None:
    """J at its least, weighted by the first step's ``scores``; None if it cannot be had."""
    if not moments.spare or min(groups.size for groups in covariance.ways(sample)) <= moments.rank:
        return None
    weight = moments.weight(covariance.meat(scores, sample))
    if weight is None:
        return None
    return chi2_test(
        "Hansen's J test",
        f"{whose} instruments are valid",
        moments.j_statistic(weight),
        moments.spare,
    )
