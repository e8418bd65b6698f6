"""Finish a fit: its errors, and the checks that a result keeps without the data."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from spillpanel.errors import SpillpanelError
from spillpanel.estimation.groups import sums_of_squares
from spillpanel.estimation.iv.instruments import Instruments
from spillpanel.estimation.iv.solver import Moments
from spillpanel.estimation.iv.strength import (
    WEAK_BELOW,
    PeriodStages,
    conditional_f,
    stages_on_blocks,
)
from spillpanel.linear.covariances.clustered import Clustered
from spillpanel.linear.policies import exog_remedy
from spillpanel.linear.results import FinishedFit
from spillpanel.linear.sample import marked
from spillpanel.models.network_panel import residual_tests
from spillpanel.models.network_panel.describe import EquationFacts
from spillpanel.models.network_panel.equation import Equation
from spillpanel.models.network_panel.error_checks import check_errors
from spillpanel.models.network_panel.fitting import Fit
from spillpanel.results.facts import Facts, InstrumentFacts
from spillpanel.results.hypothesis import HypothesisTest

WEAK = "The instruments are weak, so this test may reject too often. Use anderson_rubin_test."
OVERFIT = "The instruments overfit, so this test rejects too often. See the summary's remedy."
# A bias of half a standard error turns a 5% test into an 8% one.
_BIAS_THAT_MATTERS = 0.5
# An error this many times that of least squares leaves a policy's effect unmeasured.
_COSTLY = 3


def finish(fit: Fit, group: str) -> FinishedFit:
    equation = fit.equation
    cells = equation.effects.cells
    variance = fit.variance()
    as_given = ~equation.holds_outcome if fit.options.method == "corrected" else equation.exogenous
    instruments = InstrumentFacts(
        fit.moments.rank,
        equation.endogenous,
        equation.outside_names,
        exogenous=[column.name for column in marked(equation.columns, as_given)],
        by_own_past=[column.name for column in equation.columns if column.term.timing == "endog"],
    )
    own = EquationFacts(group, cells is None or cells.exact_rank, fit.two_step)
    facts = Facts(
        equation.facts(0 if cells is None else cells.n_clusters), variance.facts, instruments, own
    )
    doubts = [*equation.doubts, *fit.doubts()]
    if fit.options.diagnostics:
        strength, bias = measure_instruments(fit)
        errors = np.sqrt(np.abs(np.diag(variance.matrix)))
        weak = {term: value for term, value in strength.items() if value < WEAK_BELOW}
        shifts = zip(equation.slope_names, bias, errors, strict=True)
        biased = {term: by for term, by, error in shifts if abs(by) > _BIAS_THAT_MATTERS * error}
        policies = _costly_policies(fit, errors, {*weak, *biased})
        tests = _tests(fit, variance.matrix)
        found = check_errors(fit, variance.matrix, tests)
        facts = replace(
            facts,
            instruments=replace(instruments, strength=strength),
            tests=tests,
            checks=found.checks,
            caveats={WEAK: list(weak | policies), OVERFIT: list(biased)},
        )
        if policies:
            doubts.append(_policy_doubt(equation, policies))
        weak, biased = (
            {t: v for t, v in kind.items() if t not in policies} for kind in (weak, biased)
        )
        doubts += [*_doubts(fit, weak, biased), *found.doubts]
    return FinishedFit(fit.estimate.params, variance, facts, doubts)


def measure_instruments(fit: Fit) -> tuple[dict[str, float], np.ndarray]:
    """Each instrumented regressor's strength, and each one's bias from instruments that overfit."""
    names = fit.equation.slope_names
    chosen = np.flatnonzero(~fit.equation.exogenous).tolist()
    if not chosen:
        return {}, np.zeros(len(names))
    stages: PeriodStages | None = fit.stages
    if fit.options.instruments == "gmm" and not fit.options.collapse:
        stages = stages_on_blocks(fit.moments)
    if stages is None:
        by_unit = partial(Clustered().meat, sample=fit.equation)
        strength = conditional_f(fit.moments, chosen, by_unit)
    else:
        strength = stages.strength()[chosen]
    bias = np.zeros(len(names))
    if stages is not None and not fit.options.leave_one_out:
        bias = stages.bias(fit.estimate.params)
    return dict(zip((names[at] for at in chosen), strength.tolist(), strict=True)), bias


def _costly_policies(fit: Fit, errors: np.ndarray, doubted: set[str]) -> dict[str, float]:
    """The badly instrumented policies and trends, each with its error over least squares'."""
    equation = fit.equation
    policies = equation.policy_terms()
    if not policies:
        return {}
    themselves = Instruments.dense(equation.regressors)
    plain = Moments(equation.outcome, equation.regressors, themselves).solve()
    clustered = isinstance(fit.covariance, Clustered)
    scores = [each.scores(fit.groups) for each in (fit.first, plain)]
    ours, least = np.sqrt([sums_of_squares(part) for part in scores])
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = dict(
            zip(equation.slope_names, (errors if clustered else ours) / least, strict=True)
        )
    return {term: ratios[term] for term in policies if term in doubted or ratios[term] > _COSTLY}


def _policy_doubt(equation: Equation, policies: dict[str, float]) -> str:
    terms = _first_few(
        [f"{term} (error {ratio:.1f} times least squares')" for term, ratio in policies.items()]
    )
    written = [column.term.name for column in equation.columns if column.name in policies]
    return (
        f"The instruments are weak for {terms}. That looks like a policy or a trend, whose own "
        f"past says little about its later changes. {exog_remedy(written)}"
    )


def _tests(fit: Fit, cov: np.ndarray) -> dict[str, HypothesisTest | None]:
    tests: dict[str, HypothesisTest | None] = {}
    if fit.overidentified:
        try:
            tests["hansen"] = residual_tests.hansen_test(fit)
        except SpillpanelError:
            tests["hansen"] = None
    if fit.options.instruments == "gmm":
        for order in (1, 2):
            tests[f"serial {order}"] = residual_tests.serial_correlation_test(fit, cov, order)
    if not fit.equation.layout.balanced:
        tests["attrition"] = residual_tests.attrition_test(fit)
    return tests


def _doubts(fit: Fit, weak: dict[str, float], biased: dict[str, float]) -> Iterator[str]:
    if weak:
        terms = _first_few([f"{term} (F = {value:.1f})" for term, value in weak.items()])
        yield (
            f"The instruments are weak for {terms}; an F below {WEAK_BELOW} means that "
            "estimates and errors can mislead. Use anderson_rubin_test() and anderson_rubin_set(), "
            "which stay valid, or try another instruments= set."
        )
    if biased:
        terms = _first_few([f"{term} by about {by:.2g}" for term, by in biased.items()])
        gmm = fit.options.instruments == "gmm"
        remedy = "collapse=True or a max_depth=" if gmm else "leave_one_out=True"
        yield (
            f"The instruments overfit, which shifts {terms}: over half a standard error, so tests "
            f"reject too often. Pass {remedy}."
        )


def _first_few(items: list[str]) -> str:
    return ", ".join(items[:5]) + (f" and {len(items) - 5} more" if len(items) > 5 else "")
