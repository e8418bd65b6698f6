"""Finish a fit: its errors, and the checks that a result keeps without the data."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from spillpanel.errors import SpillpanelError
from spillpanel.estimation.iv.strength import (
    WEAK_BELOW,
    PeriodStages,
    conditional_f,
    stages_on_blocks,
)
from spillpanel.linear.covariances.clustered import Clustered
from spillpanel.linear.results import FinishedFit
from spillpanel.models.network_panel import residual_tests
from spillpanel.models.network_panel.describe import EquationFacts
from spillpanel.models.network_panel.fitting import Fit
from spillpanel.results.facts import Facts, InstrumentFacts
from spillpanel.results.hypothesis import HypothesisTest

WEAK = "The instruments are weak, so this test may reject too often. Use anderson_rubin_test."
OVERFIT = "The instruments overfit, so this test rejects too often. See the summary's remedy."
# A bias of half a standard error turns a 5% test into an 8% one.
_BIAS_THAT_MATTERS = 0.5
_ATTRITION_LEVEL = 0.01


def finish(fit: Fit, group: str) -> FinishedFit:
    equation = fit.equation
    cells = equation.effects.cells
    variance = fit.variance()
    instruments = InstrumentFacts(fit.moments.rank, equation.endogenous, equation.outside_names)
    own = EquationFacts(group, cells is None or cells.exact_rank)
    facts = Facts(
        equation.facts(0 if cells is None else cells.n_clusters), variance.facts, instruments, own
    )
    doubts = [*equation.doubts, *fit.doubts()]
    if fit.options.diagnostics:
        strength, bias = measure_instruments(fit)
        errors = np.sqrt(np.abs(np.diag(variance.matrix)))
        weak = {term: value for term, value in strength.items() if value < WEAK_BELOW}
        shifts = zip(strength, bias, errors, strict=True)
        biased = {term: by for term, by, error in shifts if abs(by) > _BIAS_THAT_MATTERS * error}
        facts = replace(
            facts,
            instruments=replace(instruments, strength=strength),
            tests=_tests(fit, variance.matrix),
            caveats={WEAK: list(weak), OVERFIT: list(biased)},
        )
        doubts += _doubts(fit, weak, biased, facts.tests.get("attrition"))
    return FinishedFit(fit.estimate.params, variance, facts, doubts)


def measure_instruments(fit: Fit) -> tuple[dict[str, float], np.ndarray]:
    """Each regressor's strength, and its bias from instruments that overfit it."""
    names = fit.equation.slope_names
    stages: PeriodStages | None = fit.stages
    if fit.options.instruments == "gmm" and not fit.options.collapse:
        stages = stages_on_blocks(fit.moments)
    if stages is None:
        by_unit = partial(Clustered().meat, sample=fit.equation)
        strength = conditional_f(fit.moments, list(range(len(names))), by_unit)
    else:
        strength = stages.strength()
    bias = np.zeros(len(names))
    if stages is not None and not fit.options.leave_one_out:
        bias = stages.bias(fit.estimate.params)
    return dict(zip(names, strength.tolist(), strict=True)), bias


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


def _doubts(
    fit: Fit, weak: dict[str, float], biased: dict[str, float], attrition: HypothesisTest | None
) -> Iterator[str]:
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
    if attrition is not None and attrition.pvalue < _ATTRITION_LEVEL:
        yield (
            f"Units leave after unusual outcomes: their last residual is {attrition.estimate:.3g} "
            f"on average (z = {attrition.statistic:.1f}). Such attrition biases the estimates. "
            "Add the causes of exit as regressors; balancing the panel is no cure."
        )


def _first_few(items: list[str]) -> str:
    return ", ".join(items[:5]) + (f" and {len(items) - 5} more" if len(items) > 5 else "")
