"""Least squares, or two-stage least squares, in the conventions of reghdfe."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from spillpanel.errors import SpillpanelError, counted, listed
from spillpanel.estimation.iv.instruments import Instruments
from spillpanel.estimation.iv.solver import Moments, UnidentifiedError
from spillpanel.estimation.iv.strength import WEAK_BELOW, conditional_f
from spillpanel.formula.design import in_sample
from spillpanel.linear.covariances.base import Covariance, ErrorOptions
from spillpanel.linear.doubts import weight_doubts, within_bias_doubts
from spillpanel.linear.effective_clusters import FEW_CLUSTERS
from spillpanel.linear.first_stage import FirstStage, NamedInstruments, first_stages
from spillpanel.linear.instrument_tests import hansen_test
from spillpanel.linear.results import FinishedFit
from spillpanel.linear.sample import marked
from spillpanel.linear.shared_shocks import Findings
from spillpanel.linear.small_sample import Reghdfe
from spillpanel.models.regression.checks import check_regression
from spillpanel.models.regression.equation import Equation
from spillpanel.results.facts import Facts, InstrumentFacts

WEAK = "The instruments are weak, so this test may reject too often."


def fit_regression(sample: Equation, errors: ErrorOptions, diagnostics: bool) -> FinishedFit:
    covariance = errors.covariance("robust")
    rule = Reghdfe(sample)
    endogenous = [column.name for column in marked(sample.columns, sample.endogenous)]
    moments = Moments(
        sample.outcome, sample.regressors, Instruments.dense(sample.instrument_basis()), True
    )
    try:
        slopes = moments.solve()
    except UnidentifiedError:
        raise SpillpanelError(
            f"The model is not identified: the instruments {listed(sample.outside_names)} are "
            f"unrelated to {listed(endogenous)}, or to a combination of those. Use other "
            "instruments."
        ) from None
    fit = sample.with_intercept(slopes)
    variance = covariance.estimate(fit, rule)
    strength = {}
    stages = None
    if endogenous:
        chosen = np.flatnonzero(sample.endogenous).tolist()
        statistics = conditional_f(moments, chosen, partial(covariance.meat, sample=sample))
        strength = dict(zip(endogenous, statistics.tolist(), strict=True))
        stages = _first_stages(sample, covariance, strength)
    hansen = hansen_test(moments, slopes.moment_scores, covariance, sample)
    count = moments.rank + len(fit.params) - len(sample.columns)
    found = Findings([], [])
    if diagnostics:
        found = check_regression(sample, slopes, variance.matrix, covariance)
    facts = Facts(
        sample.facts(),
        variance.facts,
        InstrumentFacts(count, endogenous, sample.outside_names, strength),
        stages,
        tests={"hansen": hansen} if hansen else {},
        checks=found.checks,
        caveats={WEAK: [term for term, value in strength.items() if value < WEAK_BELOW]},
        goodness=sample.goodness(sample.unweighted(fit.residuals)),
    )
    doubts = [*sample.doubts, *sample.perfect_fit_doubts(fit.residuals), *_doubts(facts)]
    doubts += [*weight_doubts(sample), *found.doubts]
    if sample.design.has_periods and _absorbs_units(sample):
        doubts += within_bias_doubts(
            sample, "NetworkPanel, with method='corrected' or its default fit"
        )
    return FinishedFit(fit.params, variance, facts, doubts)


def _first_stages(
    sample: Equation, covariance: Covariance, strength: dict[str, float]
) -> FirstStage:
    design = sample.design
    columns = sample.instrument_columns
    names = [column.name for column in columns]
    means = None
    if sample.has_intercept:
        means = np.array(
            [np.average(in_sample(c.values, design.rows), weights=design.weights) for c in columns]
        )
    instruments = NamedInstruments(
        names, sample.instruments, np.isin(names, sample.outside_names), means
    )
    targets = list(
        zip(
            marked(sample.columns, sample.endogenous),
            sample.regressors[sample.endogenous],
            strict=True,
        )
    )
    return first_stages(targets, instruments, covariance, Reghdfe(sample), sample.facts(), strength)


def _absorbs_units(sample: Equation) -> bool:
    return any(sample.units.around(groups) is not None for groups in sample.design.absorbed)


def _doubts(facts: Facts) -> Iterator[str]:
    errors = facts.errors
    if not errors.by_row and errors.n_clusters < FEW_CLUSTERS:
        noun = "period" if errors.by == "period" else "cluster"
        yield f"With only {counted(errors.n_clusters, noun)}, the standard errors are rough."
    if weak := facts.caveats[WEAK]:
        terms = ", ".join(f"{term} (F = {facts.instruments.strength[term]:.1f})" for term in weak)
        yield (
            f"The instruments are weak for {terms}; a conditional F below {WEAK_BELOW} means that "
            "estimates and errors can mislead. Find instruments that move each endogenous "
            "regressor apart from the others."
        )
