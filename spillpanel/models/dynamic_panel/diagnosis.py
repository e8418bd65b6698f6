"""Finish a fit: the tests that xtabond2 prints, and the checks that warn."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from spillpanel.errors import listed
from spillpanel.estimation.groups import Groups, group_sums
from spillpanel.estimation.iv.solver import UnidentifiedError
from spillpanel.formula.design import in_sample
from spillpanel.formula.specification import ONLY_GROUP
from spillpanel.linear.effective_clusters import check_effective_clusters
from spillpanel.linear.instrument_tests import arellano_bond_test, hansen_from
from spillpanel.linear.policies import exog_remedy, is_steady
from spillpanel.linear.results import FinishedFit
from spillpanel.linear.shared_shocks import (
    Findings,
    Residuals,
    check_shared_shocks,
    simultaneous_part,
)
from spillpanel.linear.summary import TESTS
from spillpanel.models.dynamic_panel import roles
from spillpanel.models.dynamic_panel.fitting import Fit
from spillpanel.results.facts import Check, Facts, InstrumentFacts
from spillpanel.results.hypothesis import HypothesisTest, chi2_test

LEVELS = "levels"
_FACTOR_REMEDY = "the formula to NetworkPanel, with cov_type='driscoll-kraay', instruments='levels'"
_LEVELS_AT = 0.05
_SERIAL_AT = 0.02
_HANSEN_AT = 0.01


class GroupCount(NamedTuple):
    """A group's instruments in each equation. One column of ``iv()`` may serve both."""

    label: str
    transformed: int
    in_levels: int


class GmmFacts(NamedTuple):
    efficient: bool
    spare: int
    counts: list[GroupCount]
    differences: dict[str, HypothesisTest]


def finish(fit: Fit, doubts: list[str], by_default: bool) -> FinishedFit:
    """``by_default`` says that the instruments follow from the formula."""
    options = fit.options
    specification = fit.sample.design.specification
    variance = fit.variance()
    doubts = [*fit.sample.doubts, *doubts, *fit.doubts()]
    doubts += roles.invalid_instruments(specification, options.system, options.transform)
    tests: dict[str, HypothesisTest | None] = {}
    differences = {}
    found = Findings([], [])
    if options.diagnostics:
        tests = {f"serial {order}": serial_correlation_test(fit, order) for order in (1, 2)}
        if fit.moments.spare:
            tests |= {"sargan": sargan_test(fit), "hansen": hansen_test(fit)}
        differences = difference_tests(fit)
        found = _check(fit, tests, differences.get(LEVELS))
        doubts += [*found.doubts, *(_policy_doubts(fit) if by_default else ())]
    facts = Facts(
        fit.sample.facts(),
        variance.facts,
        InstrumentFacts(fit.moments.rank),
        GmmFacts(fit.efficient, fit.moments.spare, list(_counts(fit)), differences),
        tests,
        checks=found.checks,
    )
    return FinishedFit(fit.params, variance, facts, doubts)


def hansen_test(fit: Fit) -> HypothesisTest | None:
    if fit.second is None:
        return None
    return hansen_from(fit.second.j_statistic, fit.moments, fit.groups.size)


def sargan_test(fit: Fit) -> HypothesisTest:
    """The first step's criterion, over the errors' variance as if they all had one."""
    count = sum(not row.in_levels for row in fit.equations.rows)
    residuals = fit.first.residuals[:count]
    variance = np.vdot(residuals, residuals) / np.count_nonzero(fit.sample.transform.present)
    if fit.options.transform == "fd" and fit.options.first_weight != "identity":
        variance /= 2
    criterion = fit.moments.j_statistic(np.eye(fit.moments.rank))
    null = "the instruments are valid, and the errors have one variance"
    return chi2_test("Sargan's test", null, criterion / (variance or np.nan), fit.moments.spare)


def difference_tests(fit: Fit) -> dict[str, HypothesisTest]:
    """How far J falls without each group, under what is left of the same weight."""
    if fit.second is None:
        return {}
    spans = fit.equations.spans
    subsets = {LEVELS: [span for span in spans if span.lagged and span.in_levels]}
    for group in fit.sample.design.specification.instrument_lists[ONLY_GROUP]:
        subsets[group.label] = [span for span in spans if span.label == group.label]
    tests = {}
    for label, chosen in subsets.items():
        rest = fit.moments.without(fit.equations.marks(chosen))
        if rest.rank == fit.moments.rank or rest.spare < 0:
            continue
        try:
            fall = fit.second.j_statistic - rest.j_statistic(rest.weight(fit.second.moment_cov))
        except UnidentifiedError:
            continue
        what = "the equation in levels" if label == LEVELS else label
        null = f"the instruments of {what} are valid, if the others are"
        df = fit.moments.rank - rest.rank
        tests[label] = chi2_test("Difference-in-Hansen test", null, max(fall, 0.0), df)
    return tests


def serial_correlation_test(fit: Fit, order: int) -> HypothesisTest | None:
    """On calendar differences of the residuals in levels, under either transform."""
    sample = fit.sample
    usable = sample.transform.usable
    present = usable[1:] & usable[:-1]
    if not (present[order:] & present[:-order]).any():
        return None
    effects = np.zeros(len(usable))
    effects[fit.equations.dummies] = fit.estimate.params[len(fit.params) :]
    changes = np.diff(sample.spread(sample.less_regressors(fit.params)) - effects[:, None], axis=0)
    changes *= present * sample.unit_root_weights
    products = fit.groups.sums(np.einsum("tn,tn->n", changes[order:], changes[:-order])[None])[0]
    # The statistic is linear in the later change, which puts these weights on the levels.
    earlier = changes[:-order] * present[order:]
    earlier *= sample.unit_root_weights
    weights = np.zeros(usable.shape)
    weights[order + 1 :] += earlier
    weights[order:-1] -= earlier
    on_rows = weights[usable]
    slopes = [on_rows @ in_sample(column.values, sample.design.rows) for column in sample.columns]
    intercept = [0.0] if sample.has_intercept else []
    slope = np.concatenate([intercept, slopes, weights.sum(axis=1)[fit.equations.dummies]])
    along = fit.estimate.moment_scores(fit.groups, (slope @ fit.estimate.influence)[None])[0]
    return arellano_bond_test(order, products, along, slope @ fit.full_variance.matrix @ slope)


def _counts(fit: Fit) -> Iterator[GroupCount]:
    used = np.diag(fit.moments.gram) > 0
    spans = fit.equations.spans
    for label in dict.fromkeys(span.label for span in spans if len(span.columns)):
        own = [span for span in spans if span.label == label]
        transformed = fit.equations.marks([span for span in own if span.transformed])
        in_levels = fit.equations.marks([span for span in own if span.in_levels])
        yield GroupCount(label, int(used[transformed].sum()), int(used[in_levels].sum()))


def _check(
    fit: Fit, tests: dict[str, HypothesisTest | None], levels: HypothesisTest | None
) -> Findings:
    checks = []
    doubts = []

    def flags(name: str, null: str, test: HypothesisTest | None, level: float) -> bool:
        # Their variances are by group, so under a wider covariance they would reject too often.
        flagged = test is not None and fit.one_way and test.pvalue < level
        checks.extend([Check(name, null, test.statistic, test, flagged)] if test else [])
        return flagged

    order = _nearest_lag(fit)
    for key in ["serial 1"] if order == 2 else ["serial 1", "serial 2"]:
        flags(TESTS[key].name, TESTS[key].null, tests[key], 0.0)
    serial = (
        (tests.get(f"serial {order}") or serial_correlation_test(fit, order)) if order else None
    )
    if flags(f"AR({order}) in differences", "none", serial, _SERIAL_AT):
        doubts.append(
            "Errors are correlated over time or the outcome is noisy, so its recent lags are no "
            f"valid instruments, and the estimates are biased. Start them at lag {order + 1}, as "
            f"in gmm(y, {order + 1}); or, if the outcome is measured well, add a lag to the "
            "formula."
        )
    flags(TESTS["sargan"].name, TESTS["sargan"].null, tests.get("sargan"), 0.0)
    hansen = tests.get("hansen")
    invalid = flags("Hansen's J", "valid instruments", hansen, _HANSEN_AT)
    if flags(LEVELS, "the system's extra moments are valid", levels, _LEVELS_AT) and levels:
        doubts.append(
            f"The system's extra moments are rejected (difference-in-Hansen, p = "
            f"{levels.pvalue:.3f}). They need units that start at their long-run level; if not, "
            "the estimates are biased, often by far. Pass system=False."
        )
    if invalid and hansen and not doubts:
        doubts.append(
            f"The J test rejects the instruments (p = {hansen.pvalue:.3f}), so the estimates may "
            "be biased. See which group difference_in_j() rejects, and start its lags later: "
            "gmm(x, 2) allows x to respond to this period's error."
        )
    shared = _shared_shocks(fit)
    few = check_effective_clusters(fit.sample, fit.covariance, partial(_shares, fit))
    return Findings([*checks, *shared.checks], [*shared.doubts, *doubts]).joined(few)


def _shares(fit: Fit, chosen: list[int], groups: Groups) -> np.ndarray:
    """Each group's part in the ``chosen`` slopes' variances, were the rows' errors independent."""
    slopes = fit.estimate.influence[1:] if fit.sample.has_intercept else fit.estimate.influence
    by_unit = [np.sum(fit.moments.instruments.times(slopes[at]) ** 2, axis=0) for at in chosen]
    return group_sums(np.array(by_unit), np.asarray(groups.around(fit.sample.units)), groups.size)


def _nearest_lag(fit: Fit) -> int:
    """The order of serial correlation that would spoil the outcome's lags; 0 if none are used."""
    specification = fit.sample.design.specification
    lags = [
        roles.nearest_outcome(specification, group, term)
        for group in specification.instrument_lists[ONLY_GROUP]
        for term in group.terms
        if group.equation != "levels"
    ]
    return min((max(lag, 2) for lag in lags if lag is not None), default=0)


def _shared_shocks(fit: Fit) -> Findings:
    sample = fit.sample
    if not sample.design.networks:
        return Findings([], [])
    residuals = Residuals(
        sample.level_residuals(fit.params) * sample.root_weights,
        np.zeros(len(sample.outcome), dtype=np.intp) if sample.time_effects else None,
        simultaneous=simultaneous_part(sample, fit.variance().matrix),
        factor_remedy=_FACTOR_REMEDY,
    )
    return check_shared_shocks(sample, residuals, fit.covariance)


def _policy_doubts(fit: Fit) -> Iterator[str]:
    sample = fit.sample
    carries = sample.design.specification.carries_outcome
    plain = [
        column
        for column in sample.columns
        if not (
            column.term.timing
            or column.term.endogenous
            or carries(ONLY_GROUP, column.term, ONLY_GROUP)
        )
    ]
    if names := [c.term.name for c in plain if is_steady(c, sample.panel, sample.panel_units)]:
        yield (
            f"{listed(dict.fromkeys(names))} looks like a policy or a trend, which its own lags "
            f"instrument badly. {exog_remedy(names)}"
        )
