"""Tests of the coefficients that survive weak instruments, or few units."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from spillpanel.data.limits import MOST_DRAWS, check_at_most
from spillpanel.errors import check_alpha
from spillpanel.estimation.iv.anderson_rubin import AndersonRubin
from spillpanel.estimation.iv.bootstrap import ScoreBootstrap
from spillpanel.linear.covariances.independent import Robust
from spillpanel.models.network_panel.fitting import Fit
from spillpanel.models.network_panel.instrument_sets import fixed_instruments
from spillpanel.results.confidence_set import ConfidenceSet
from spillpanel.results.draws import draw_in_batches
from spillpanel.results.hypothesis import HypothesisTest, chi2_test


def anderson_rubin(fit: Fit) -> AndersonRubin:
    instruments = fixed_instruments(fit.equation, fit.options, collapse=True)
    return AndersonRubin(instruments, fit.estimate, fit.groups, fit.inflation)


def anderson_rubin_test(
    fit: Fit, curve: AndersonRubin, null: str, matrix: np.ndarray, values: np.ndarray
) -> HypothesisTest:
    params = fit.estimate.params
    statistic = curve.statistic(matrix, values - matrix @ params)
    df = curve.rank - len(params) + len(matrix)
    null += ", and the instruments are valid" if curve.rank > len(params) else ""
    test = chi2_test("Anderson-Rubin test", null, statistic, df)
    return replace(test, warnings=_independence_doubts(fit))


def anderson_rubin_set(
    fit: Fit, curve: AndersonRubin, position: int, spread: float, alpha: float
) -> ConfidenceSet:
    check_alpha(alpha)
    params = fit.estimate.params
    critical = float(special.chdtri(curve.rank - len(params) + 1, alpha))
    centre = float(params[position])
    shifts = curve.accepted(position, spread, critical)
    intervals = tuple((centre + low, centre + high) for low, high in shifts)
    doubts = list(_independence_doubts(fit))
    if not intervals:
        doubts.append(
            "The set is empty: no value makes all the instruments valid at once, so the model is "
            "in doubt. Test it for serial correlation, or add lags."
        )
    elif np.isinf(intervals).any():
        doubts.append("The set is unbounded: the instruments are too weak to pin this term down.")
    term = fit.equation.columns[position].name
    return ConfidenceSet("Anderson-Rubin set", term, intervals, alpha, tuple(doubts))


def score_bootstrap(
    fit: Fit, null: str, matrix: np.ndarray, values: np.ndarray, draws: int, seed: Any
) -> HypothesisTest:
    draws = check_at_most("draws", draws, 19, MOST_DRAWS)
    # Draws cannot mimic a weight that was estimated from the scores, so a second step is left out.
    bootstrap = ScoreBootstrap(fit.first, fit.groups, matrix, values)
    # The draws lose no variance to the period effects, as the observed scores do.
    observed = bootstrap.observed() / fit.inflation
    drawn = draw_in_batches(bootstrap.draw, draws, bootstrap.n_groups * len(matrix), seed)
    pvalue = (1 + np.count_nonzero(drawn >= observed * (1 - 1e-10))) / (1 + draws)
    name = f"Score bootstrap ({draws:,} draws{', one-step estimate' if fit.two_step else ''})"
    test = HypothesisTest(name, null, observed, len(matrix), float(pvalue), "bootstrap")
    return replace(test, warnings=_independence_doubts(fit))


def _independence_doubts(fit: Fit) -> tuple[str, ...]:
    """These tests sum scores by unit or by one column's groups, whatever the fit's covariance."""
    if fit.one_way or isinstance(fit.covariance, Robust):
        return ()
    return (
        "This test takes units to be independent, which the fit's standard errors do not, so it "
        "may reject too often. Refit with cluster_by= one column whose groups hold the shared "
        "shocks, or use wald_test.",
    )
