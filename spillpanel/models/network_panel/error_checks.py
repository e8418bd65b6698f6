"""The checks of every fit: are the errors of a kind that can fake a spillover?"""

from dataclasses import replace

import numpy as np

from spillpanel.errors import SpillpanelError
from spillpanel.estimation.effects.helmert import PeriodRows, select
from spillpanel.estimation.iv.instruments import Block, Instruments, Scores
from spillpanel.estimation.iv.solver import LinearFit
from spillpanel.estimation.linear import independent_columns, inverse_norms
from spillpanel.linear.doubts import within_is_biased
from spillpanel.linear.effective_clusters import WITHOUT_TEST, check_effective_clusters, shares_of
from spillpanel.linear.shared_shocks import (
    Findings,
    Residuals,
    check_shared_shocks,
    simultaneous_part,
)
from spillpanel.models.network_panel import residual_tests
from spillpanel.models.network_panel.fitting import Fit
from spillpanel.results.facts import Check
from spillpanel.results.hypothesis import HypothesisTest, joint_test
from spillpanel.threads import in_threads

_LEVEL = 0.02
_RARE_LEVEL = 0.01
_ROWS_COMPARED = 1000
_BOOTSTRAP = "Test with score_bootstrap(), which imposes the null."


def check_errors(fit: Fit, cov: np.ndarray, tests: dict[str, HypothesisTest | None]) -> Findings:
    """``tests`` are those that the fit has run already."""
    shared = _shared_shocks(fit, cov)
    over_time = _over_time(fit, cov, tests)
    checks = [*over_time, *shared.checks]
    doubts = list(shared.doubts)
    if any(check.flagged for check in over_time):
        doubts.append(_over_time_doubt(fit, any(check.flagged for check in shared.checks)))
    hansen = tests.get("hansen")
    if hansen and not any(check.test is hansen for check in checks):
        flagged = fit.one_way and hansen.pvalue < _RARE_LEVEL
        checks.append(Check("Hansen's J", "valid instruments", hansen.statistic, hansen, flagged))
        if flagged and not any(check.flagged for check in over_time):
            doubts.append(_hansen_doubt(fit, hansen))
    if attrition := tests.get("attrition"):
        flagged = attrition.pvalue < _RARE_LEVEL
        checks.append(
            Check("Attrition", "exit unrelated to errors", attrition.statistic, attrition, flagged)
        )
        if flagged:
            doubts.append(
                "Units leave after unusual outcomes: their last residual is "
                f"{attrition.estimate:.3g} on average (z = {attrition.statistic:.1f}). Such "
                "attrition biases the estimates. Add the causes of exit as regressors; balancing "
                "the panel is no cure."
            )
    remedy = _BOOTSTRAP if fit.one_way and fit.options.method != "corrected" else WITHOUT_TEST
    few = check_effective_clusters(fit.equation, fit.covariance, shares_of(fit.estimate), remedy)
    return Findings(checks, doubts).joined(few)


def _over_time(fit: Fit, cov: np.ndarray, tests: dict[str, HypothesisTest | None]) -> list[Check]:
    """Lagged outcomes are valid instruments only if errors are uncorrelated over time."""
    if not fit.equation.holds_outcome.any():
        return []
    if fit.options.method != "iv":
        if fit.options.method == "within" and within_is_biased(fit.equation):
            return []
        # These methods assume the same, but their own residuals cannot show it.
        errors = fit.options.errors
        try:
            fit = Fit(
                fit.base,
                replace(fit.options, method="iv", instruments="pooled", steps=1, errors=errors),
            )
            cov = fit.variance().matrix
        except SpillpanelError:
            return []
    checks = []
    order = fit.options.min_depth + 1
    serial = tests.get(f"serial {order}") or residual_tests.serial_correlation_test(fit, cov, order)
    if serial:
        # Its variance is by unit, so under a wider covariance it would reject too often.
        flagged = fit.one_way and serial.pvalue < _LEVEL
        checks.append(
            Check(f"AR({order}) in differences", "none", serial.statistic, serial, flagged)
        )
    if fit.options.instruments == "gmm":
        if hansen := tests.get("hansen"):
            checks.append(
                Check(
                    "Hansen's J",
                    "valid instruments",
                    hansen.statistic,
                    hansen,
                    fit.one_way and hansen.pvalue < _LEVEL,
                )
            )
    elif older := older_instruments_test(fit):
        checks.append(
            Check("Older instruments", "valid", older.statistic, older, older.pvalue < _LEVEL)
        )
    return checks


def older_instruments_test(fit: Fit) -> HypothesisTest | None:
    """Whether values a period older than the newest instruments are unrelated to the residuals."""
    estimate = fit.estimate
    older = _older_instruments(fit)
    if older is None:
        return None
    slopes = older.cross(estimate.regressors)
    own = older.sums(estimate.residuals, fit.groups)
    moments = own.sum(axis=1)
    scale = inverse_norms(np.einsum("ij,ij->i", own, own))
    # The estimates move with the same errors, and take up part of each moment.
    scores = own - slopes @ fit.scores
    cov = fit.inflation * (scores @ scores.T)
    informative = np.diag(cov) * scale**2 > 1e-10
    kept = independent_columns(cov * np.outer(informative, informative))
    if not 0 < kept.sum() < fit.groups.size:
        return None
    cov = cov[np.ix_(kept, kept)]
    df = np.inf
    try:
        if not fit.one_way:
            net = older.times(np.eye(older.count)[kept]) - estimate.instruments.times(
                slopes[kept] @ estimate.influence
            )
            products = Scores(Instruments.dense(net), estimate.residuals)
            sums = LinearFit(moments[kept], np.eye(len(net)), products, estimate.regressors, True)
            cov, df, *_ = fit.covariance.estimate(sums, fit.rule)
        return joint_test(
            "Test of older instruments", "they are unrelated to the errors", moments[kept], cov, df
        )
    except SpillpanelError:
        return None


def _older_instruments(fit: Fit) -> Instruments | None:
    equation = fit.equation
    rows = equation.layout
    sources = rows.delayed(equation.sources, equation.delays(fit.options.min_depth))
    earlier = {step.period + 1: step for step in rows.periods}
    if not any(step.period in earlier for step in rows.steps):
        return None
    if residual_tests.is_regular(equation):
        # With the same units in the same clusters throughout, centred values stay free of effects.
        first = rows.steps[0].out
        blocks = [
            Block(first, np.zeros((len(sources), rows.n_units))),
            Block(slice(first.stop, None), sources[:, : rows.n_transformed - rows.n_units]),
        ]
        last = sources[:, rows.steps[-2].rows]
    else:

        def values_before(step: PeriodRows) -> np.ndarray:
            table = np.zeros((len(sources), rows.n_units))
            if before := earlier.get(step.period):
                table[:, before.units] = sources[:, before.rows]
            return select(table, step.kept_units)

        def block_of(step: PeriodRows) -> Block:
            values = step.weigh(values_before(step))
            return Block(step.out, equation.effects.as_instruments(values, step))

        blocks = in_threads(block_of, rows.steps)
        last = values_before(rows.steps[-1])
    newest = select(sources[:, rows.steps[-1].rows], rows.steps[-1].kept)
    new = ~_repeats(last[:, :_ROWS_COMPARED], newest[:, :_ROWS_COMPARED])
    if not new.all():
        blocks = [block._replace(values=block.values[new]) for block in blocks]
    return Instruments(blocks, int(new.sum())) if new.any() else None


def _repeats(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Mark the variables that are among the ``others``, as a first lag's past is a second lag."""
    values, others = (
        part * inverse_norms(np.sum(part**2, axis=1))[:, None] for part in (values, others)
    )
    return (np.abs(values @ others.T) > 0.9999).any(axis=1)


def _shared_shocks(fit: Fit, cov: np.ndarray) -> Findings:
    equation = fit.equation
    effects = equation.effects
    instrumented = fit.options.method == "iv"
    residuals = Residuals(
        fit.estimate.residuals,
        None if effects.clusters is None else effects.on_rows(effects.clusters),
        serial=not (instrumented and equation.holds_outcome.any()),
        simultaneous=simultaneous_part(equation, cov),
        factor_remedy="cov_type='driscoll-kraay', instruments='levels'"
        if instrumented
        else "method='within', cov_type='driscoll-kraay'",
    )
    return check_shared_shocks(equation, residuals, fit.covariance)


def _over_time_doubt(fit: Fit, shocks_are_shared: bool) -> str:
    method = "" if fit.options.method == "iv" else "method='iv', "
    first = (
        " Repair the shared shocks first: they alone can flag this." if shocks_are_shared else ""
    )
    return (
        "Errors are correlated over time or the outcome is noisy, which can fake a spillover. "
        f"Refit with {method}instruments='pooled', min_depth={fit.options.min_depth + 1}; or, if "
        f"the outcome is measured well, add a lag.{first}"
    )


def _hansen_doubt(fit: Fit, test: HypothesisTest) -> str:
    remedy = "Write a regressor that may respond to this period's error as endog(x), or add a lag"
    if fit.equation.outside_names:
        remedy = "Drop the outside instrument that may affect the outcome itself"
    return (
        f"The J test rejects the instruments (p = {test.pvalue:.3f}), so the estimates may be "
        f"biased. {remedy}."
    )
