"""Tests that instruments are valid: Hansen's, and Arellano and Bond's."""

from dataclasses import replace

import numpy as np

from spillpanel.estimation.iv.instruments import Scores
from spillpanel.estimation.iv.solver import Moments
from spillpanel.linear.covariances.base import Covariance
from spillpanel.linear.sample import EstimationSample
from spillpanel.results.hypothesis import HypothesisTest, chi2_test, single_test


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


def hansen_from(statistic: float, moments: Moments, groups: int) -> HypothesisTest:
    """The test for a second step's J, with a doubt if instruments are many for the ``groups``."""
    test = chi2_test("Hansen's J test", "the instruments are valid", statistic, moments.spare)
    doubt = (
        f"With {moments.rank:,} instruments for {groups:,} units or groups, Hansen's test loses "
        "its power, so a large p-value says little. Use fewer instruments."
    )
    return replace(test, warnings=(doubt,)) if 2 * moments.rank > groups else test


def arellano_bond_test(
    order: int,
    products: np.ndarray,
    along: np.ndarray,
    from_estimate: float,
    inflation: float = 1.0,
) -> HypothesisTest | None:
    """``products`` are each group's sums of differenced residuals times those ``order`` before.

    The estimates' error moves their total too: ``along`` is each group's part in that move, and
    ``from_estimate`` its variance. None if the statistic has no variance.
    """
    variance = inflation * (products @ products - 2 * along @ products) + from_estimate
    if not variance > 0:
        return None
    null = f"no serial correlation of order {order} in differenced residuals"
    test = single_test(f"Arellano-Bond AR({order}) test", null, products.sum(), variance)
    return replace(test, estimate=None, std_error=None)
