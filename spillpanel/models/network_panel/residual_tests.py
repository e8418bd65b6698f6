"""Tests of what the estimator assumes of the errors and of the instruments."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spillpanel.errors import SpillpanelError
from spillpanel.estimation.groups import sums_of_squares
from spillpanel.models.network_panel.fitting import Fit
from spillpanel.results.hypothesis import HypothesisTest, chi2_test, single_test


def hansen_test(fit: Fit) -> HypothesisTest:
    rank, size = fit.estimate.rank, len(fit.equation.regressors)
    if not fit.overidentified:
        raise SpillpanelError(
            "Hansen's test needs more instruments than regressors, and this fit has "
            f"{size} of each. Fit with instruments='gmm', or give instruments='levels' more "
            "outside instruments."
        )
    two_step = fit.estimate if fit.options.steps == 2 else fit.in_steps(2)
    assert two_step.j_statistic is not None
    test = chi2_test(
        "Hansen's J test", "the instruments are valid", two_step.j_statistic, rank - size
    )
    doubts = []
    if 2 * rank > fit.n_groups:
        doubts.append(
            f"With {rank:,} instruments for {fit.n_groups:,} units or groups, Hansen's test loses "
            "its power, so a large p-value says little. Use fewer instruments."
        )
    if fit.small_clusters:
        doubts.append(
            "With clusters this small, Hansen's test rejects too often. Read it after dividing the "
            f"statistic by {fit.inflation:.2f}, or fit with cluster_by= the cluster column."
        )
    return replace(test, warnings=tuple(doubts))


def serial_correlation_test(fit: Fit, cov: np.ndarray, order: int) -> HypothesisTest | None:
    """Arellano and Bond's test; None if no unit has residuals that far apart."""
    equation = fit.equation
    index, design, transform = equation.panel._rows, equation.design, equation.transform
    levels = np.full(len(index), np.nan)
    levels[design.rows] = equation.level_residuals(fit.estimate.params)
    changes = levels - index.earlier(levels, 1)
    earlier = index.earlier(changes, order)
    paired = ~np.isnan(changes * earlier)
    if not paired.any():
        return None
    earlier, changes = np.where(paired, earlier, 0.0), np.where(paired, changes, 0.0)
    by_unit = np.bincount(transform.rows.unit, (changes * earlier)[design.rows])
    products = fit.by_group(by_unit[None])[0]
    # The statistic is linear in the later change, which puts these weights on the levels.
    weights = (earlier - index.earlier(earlier, -1, fill=0.0))[design.rows]
    slope = equation.level_slopes(transform.within(weights))
    with_estimate = slope @ fit.by_group(fit.estimate.unit_influence) @ products
    variance = fit.inflation * (products @ products - 2 * with_estimate) + slope @ cov @ slope
    if not variance > 0:
        return None
    null = f"no serial correlation of order {order} in differenced residuals"
    test = single_test(f"Arellano-Bond AR({order}) test", null, products.sum(), variance)
    return replace(test, estimate=None, std_error=None)


def attrition_test(fit: Fit) -> HypothesisTest | None:
    """Regress the residuals on being absent next period; None if that cannot be told apart."""
    equation, estimate = fit.equation, fit.estimate
    transform = equation.transform
    leaving = transform.rows.absent_next()
    # In levels, because the transform removes all that depends on a unit's later presence.
    leaving = transform.within(leaving) if leaving.any() else leaving
    squares = leaving @ leaving
    if squares < 1e-6:
        return None
    by_unit = np.bincount(transform.rows.unit, leaving * equation.level_residuals(estimate.params))
    total = by_unit.sum()
    by_unit -= equation.level_slopes(leaving) @ estimate.unit_influence
    variance = fit.inflation * sums_of_squares(fit.by_group(by_unit[None]))[0]
    if not variance > 0:
        return None
    null = "leaving the sample next period is unrelated to the residual"
    return single_test("Attrition test", null, total / squares, variance / squares**2)
