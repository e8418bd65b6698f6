"""The checks of every fit: the instruments, the count of factors, and shared shocks."""

from dataclasses import replace

import numpy as np

from spillpanel.errors import SpillpanelError
from spillpanel.linear.effective_clusters import check_effective_clusters, shares_of
from spillpanel.linear.shared_shocks import (
    Findings,
    Residuals,
    check_shared_shocks,
    simultaneous_part,
)
from spillpanel.models.spatial_factor.fitting import Fit
from spillpanel.models.spatial_factor.instruments import count_by_rule
from spillpanel.results.facts import Check
from spillpanel.results.hypothesis import HypothesisTest

_J_LEVEL = 0.05


def check_errors(fit: Fit, cov: np.ndarray, hansen: HypothesisTest | None) -> Findings:
    if fit.sample.perfect_fit_doubts(fit.residuals):
        return Findings([], [])
    weak = _weak_factors(fit, cov)
    shared = _shared_shocks(fit, cov)
    checks = [*weak.checks, *shared.checks]
    doubts = [*weak.doubts, *shared.doubts]
    if hansen:
        flagged = hansen.pvalue < _J_LEVEL
        checks.insert(
            0, Check("Hansen's J", "valid instruments", hansen.statistic, hansen, flagged)
        )
        if flagged:
            doubts.append(
                f"The J test rejects the instruments (p = {hansen.pvalue:.3f}). A covariate may be "
                "endogenous, a factor may be missing, or slopes may differ between units. Try more "
                "factors, [x ~ z] or mean_group=True."
            )
    if fit.options.mean_group:
        return Findings(checks, doubts)
    few = check_effective_clusters(fit.sample, fit.covariance, shares_of(fit.slopes))
    return Findings(checks, doubts).joined(few)


def _weak_factors(fit: Fit, cov: np.ndarray) -> Findings:
    """The ratio rule stops at a dominant factor. Do the weaker ones that IC2 finds matter?"""
    options = fit.options
    if options.criterion != "ratio":
        return Findings([], [])
    other = replace(options, criterion="ic2")
    ruled = list(fit.instruments.components.values()) if options.instrument_factors is None else []
    if fit.errors is not None and options.error_factors is None:
        ruled.append(fit.errors)
    if all(count_by_rule(c.eigenvalues, fit.sample.grid, other) <= c.count for c in ruled):
        return Findings([], [])
    try:
        refit = Fit(fit.sample.equation, other)
    except SpillpanelError:
        return Findings([], [])
    slopes = slice(-len(fit.sample.columns), None)
    moves = (np.abs(refit.params - fit.params) / np.sqrt(np.diag(cov)))[slopes]
    at = int(moves.argmax())
    flagged = bool(moves[at] > 1)
    # A rule of thumb, so it has no p-value.
    null = "IC2's factors move no slope"
    rule = HypothesisTest("Check of weak factors", null, float(moves[at]), 1, np.nan, "normal")
    check = Check("Weak factors", null, rule.statistic, rule, flagged)
    doubt = (
        "The eigenvalue ratio may have missed weak factors, which biases the estimates: with the "
        f"further ones that Bai and Ng's IC2 finds, {fit.sample.columns[at].name} moves from "
        f"{fit.params[slopes][at]:.3g} to {refit.params[slopes][at]:.3g}, or {moves[at]:.1f} "
        "standard errors. Pass criterion='ic2'."
    )
    return Findings([check], [doubt] if flagged else [])


def _shared_shocks(fit: Fit, cov: np.ndarray) -> Findings:
    sample = fit.sample
    design = sample.design
    residuals = Residuals(
        fit.residuals,
        design.clusters if sample.equation.time_effects else None,
        simultaneous=simultaneous_part(sample, cov, fit.moments.regressors),
        factor_remedy=None,
    )
    return check_shared_shocks(sample, residuals, fit.covariance)
