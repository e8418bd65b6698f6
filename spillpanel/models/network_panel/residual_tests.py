"""Tests of what the estimator assumes of the errors and of the instruments."""

from dataclasses import replace

import numpy as np

from spillpanel.errors import SpillpanelError
from spillpanel.estimation.effects.helmert import EVERYTHING
from spillpanel.linear.instrument_tests import arellano_bond_test, hansen_from
from spillpanel.models.network_panel.equation import Equation
from spillpanel.models.network_panel.fitting import Fit
from spillpanel.results.hypothesis import HypothesisTest, chi2_test, single_test


def hansen_test(fit: Fit) -> HypothesisTest:
    rank = fit.moments.rank
    if not fit.overidentified:
        raise SpillpanelError(
            "Hansen's test needs more instruments than regressors, and this fit has "
            f"{rank} of each. Fit with instruments='gmm', or give instruments='levels' more "
            "outside instruments."
        )
    return hansen_from(_j_statistic(fit), fit.moments, fit.groups.size)


def _j_statistic(fit: Fit) -> float:
    statistic = fit.second.j_statistic
    effects = fit.equation.effects
    if not fit.small_clusters or effects.cells is None:
        return statistic
    # Removing a cluster's mean leaves each of its n residuals (n - 1) / n of its variance.
    cells = effects.on_rows(effects.cells.cell)
    sizes = np.bincount(cells).take(cells)
    scores = fit.first.instruments.sums(
        fit.first.residuals * np.sqrt(sizes / np.maximum(sizes - 1, 1)), fit.groups
    )
    weight = fit.moments.weight(scores @ scores.T)
    return statistic if weight is None else fit.moments.j_statistic(weight)


def serial_correlation_test(fit: Fit, cov: np.ndarray, order: int) -> HypothesisTest | None:
    """Arellano and Bond's (1991) test; None if no unit has residuals that far apart."""
    equation = fit.equation
    found = _balanced_products(fit, order) if is_regular(equation) else _products(fit, order)
    if found is None:
        return None
    products, slope = found
    corrected = fit.options.method == "corrected"
    along = slope @ (fit.for_errors.scores(fit.groups) if corrected else fit.scores)
    return arellano_bond_test(order, products, along, slope @ cov @ slope, fit.inflation)


def _products(fit: Fit, order: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Each group's sum of products of changes, and minus the total's slope in each coefficient."""
    equation = fit.equation
    index = equation.panel._rows
    rows = equation.design.rows
    levels = np.full(len(index), np.nan)
    levels[rows] = fit.level_residuals
    changes = levels - index.earlier(levels, 1)
    earlier = index.earlier(changes, order)
    paired = ~np.isnan(changes * earlier)
    if not paired.any():
        return None
    earlier[~paired] = changes[~paired] = 0.0
    products = fit.level_groups.sums((changes * earlier)[None, rows])[0]
    # The statistic is linear in the later change, which puts these weights on the levels.
    weights = (earlier - index.earlier(earlier, -1, fill=0.0))[rows]
    if equation.layout.weights is None:
        return products, equation.level_slopes(equation.within(weights))
    return products, equation.level_slopes(
        equation.within(weights / equation.layout.weights) * equation.layout.weights
    )


def is_regular(equation: Equation) -> bool:
    """Whether the transform is one small matrix, the same for every unit."""
    rows = equation.layout
    cells = equation.effects.cells
    consecutive = rows.periods[-1].period - rows.periods[0].period + 1 == len(rows.periods)
    forward = len(equation.outcome) == rows.n_transformed
    return (
        forward
        and consecutive
        and rows.balanced
        and rows.weights is None
        and (cells is None or cells.demeaning_suffices)
    )


def _balanced_products(fit: Fit, order: int) -> tuple[np.ndarray, np.ndarray] | None:
    """`_products`, with the changes read off the forward deviations."""
    count = len(fit.equation.layout.steps)
    if count <= order:
        return None
    later = np.arange(count, 0, -1)
    to_changes = (np.diag((later[1:] / later[:-1]), 1) - np.eye(count)) * np.sqrt(
        (later + 1) / later
    )
    changes = to_changes @ fit.estimate.residuals.reshape(count, -1)
    by_unit = np.einsum("tn,tn->n", changes[order:], changes[:-order])
    if fit.groups is not fit.equation.units:
        by_unit = np.bincount(fit.groups.codes[: len(by_unit)], by_unit)
    return by_unit, fit.equation.regressors @ (to_changes[order:].T @ changes[:-order]).ravel()


def attrition_test(fit: Fit) -> HypothesisTest | None:
    """Regress the residuals on being absent next period; None if that cannot be told apart."""
    equation = fit.equation
    leaving = equation.layout.absent_next()
    # In levels, because the transform removes all that depends on a unit's later presence.
    leaving = equation.within(leaving) if leaving.any() else leaving
    weighted = equation.layout.weighted(leaving, EVERYTHING)
    squares = weighted @ leaving
    if squares < 1e-6:
        return None
    sums = fit.level_groups.sums(fit.level_residuals[None], weighted)[0]
    scores = sums - equation.level_slopes(weighted) @ fit.scores
    variance = fit.inflation * (scores @ scores)
    if not variance > 0:
        return None
    null = "leaving the sample next period is unrelated to the residual"
    return single_test("Attrition test", null, sums.sum() / squares, variance / squares**2)


def joined(found: list[HypothesisTest | None], refusal: str) -> HypothesisTest:
    """Independent equations' tests as one."""
    tests = [test for test in found if test is not None]
    if not tests:
        raise SpillpanelError(refusal)
    if len(tests) == 1:
        return tests[0]
    total = sum(test.statistic ** (1 if test.distribution == "chi2" else 2) for test in tests)
    null = f"in each of {len(tests)} equations, {tests[0].null}"
    joint = chi2_test(tests[0].name, null, total, sum(test.df for test in tests))
    return replace(joint, warnings=tuple(w for test in tests for w in test.warnings))
