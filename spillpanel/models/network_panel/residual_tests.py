"""Tests of what the estimator assumes of the errors and of the instruments."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spillpanel.errors import SpillpanelError
from spillpanel.estimation.groups import sums_of_squares
from spillpanel.models.network_panel.fitting import Fit
from spillpanel.results.hypothesis import HypothesisTest, chi2_test, single_test

# The sizes in docs/diagnostics.md show where Hansen's test stops holding its level.
_INFLATION_THAT_MATTERS = 1.03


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
            f"With {rank:,} instruments for {fit.n_groups:,} units or groups, Hansen's test almost "
            "never rejects, so a large p-value says nothing. Use fewer instruments."
        )
    if fit.inflation > _INFLATION_THAT_MATTERS:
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
    slope = design.stack(equation.columns) @ transform.within(weights)
    with_estimate = slope @ fit.by_group(fit.estimate.unit_influence) @ products
    variance = fit.inflation * (products @ products - 2 * with_estimate) + slope @ cov @ slope
    if not variance > 0:
        return None
    null = f"no serial correlation of order {order} in differenced residuals"
    test = single_test(f"Arellano-Bond AR({order}) test", null, products.sum(), variance)
    return replace(test, estimate=None, std_error=None)


def attrition_test(fit: Fit) -> HypothesisTest | None:
    """Regress the residuals on being absent next period; None if that cannot be told apart."""
    transform, estimate = fit.equation.transform, fit.estimate
    rows = transform.rows
    leaving = rows.absent_next()[None]
    leaving = transform.apply(leaving, transform.centre(leaving))
    if not leaving.any():
        return None
    by_unit = np.bincount(rows.drop_last(rows.unit), leaving[0] * estimate.residuals)
    total, squares = by_unit.sum(), sums_of_squares(leaving)[0]
    by_unit -= (fit.equation.regressors @ leaving[0]) @ estimate.unit_influence
    variance = fit.inflation * sums_of_squares(fit.by_group(by_unit[None]))[0]
    if not variance > 0:
        return None
    null = "leaving the sample next period is unrelated to the residual"
    return single_test("Attrition test", null, total / squares, variance / squares**2)
