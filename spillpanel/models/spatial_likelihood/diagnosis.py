"""Finish a fit, and test what its likelihood takes on trust."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spillpanel.estimation.groups import group_sums
from spillpanel.formula.design import in_sample
from spillpanel.formula.specification import ONLY_GROUP
from spillpanel.linear.results import FinishedFit
from spillpanel.models.spatial_likelihood.equation import Equation
from spillpanel.models.spatial_likelihood.fitting import Fit
from spillpanel.models.spatial_likelihood.kernels.information import Information
from spillpanel.models.spatial_likelihood.kernels.likelihood import Likelihood, Point
from spillpanel.models.spatial_likelihood.kernels.weights import Route
from spillpanel.networks.aligned import AlignedNetwork
from spillpanel.results.facts import Check, Facts, InstrumentFacts
from spillpanel.results.hypothesis import HypothesisTest, chi2_test, single_test

_LEVEL = 0.01


class LikelihoodFacts(NamedTuple):
    """``n_errors`` is the number of errors that ``llf`` covers, and ``parameters`` what it fits."""

    llf: float
    sigma2: float
    n_errors: float
    parameters: int
    effects: tuple[bool, bool]
    spatial: str | None
    error_network: str | None
    durbin: bool
    stepped: bool
    approximate: bool


def finish(fit: Fit) -> FinishedFit:
    equation = fit.equation
    layout = fit.likelihood.layout
    variance = fit.variance()
    checks = list(_checks(fit)) if fit.options.diagnostics else []
    factors = fit.options.factors
    sides = layout.periods + len(layout.layers[0].units) - sum(equation.kinds)
    specification = equation.design.specification
    uses = [
        specification.uses(ONLY_GROUP, c.term)
        for c in equation.columns
        if not specification.carries_outcome(ONLY_GROUP, c.term, ONLY_GROUP)
    ]
    own = LikelihoodFacts(
        llf=fit.llf,
        sigma2=float(fit.final.variance),
        n_errors=layout.count,
        parameters=len(fit.params) + 1 + factors * (sides - factors),
        effects=equation.kinds,
        spatial=equation.roles.spatial and equation.roles.spatial[0].name,
        error_network=equation.error_network.name if equation.error_network else None,
        durbin=any(use.through_network for term in uses for use in term),
        stepped=fit.stepped,
        approximate=any(
            w.route is Route.ITERATED for layer in layout.layers for w in layer.networks
        ),
    )
    facts = Facts(
        equation.facts(int(all(equation.kinds))),
        variance.facts,
        InstrumentFacts(0),
        own,
        goodness=equation.goodness(fit.final.residuals),
        checks=[check for check, _ in checks],
    )
    doubts = [*equation.doubts, *fit.doubts(np.sqrt(np.abs(np.diag(variance.matrix))))]
    doubts += [doubt for check, doubt in checks if check.flagged]
    return FinishedFit(fit.params, variance, facts, doubts)


def lm_statistics(
    equation: Equation, correction: bool, networks: tuple[AlignedNetwork, AlignedNetwork]
) -> dict[str, float]:
    """Anselin, Bera, Florax and Yoon (1996), from least squares without either spatial term."""
    likelihood = equation.likelihood(correction, equation.layers_of(*networks))
    information = Information(likelihood, least_squares(likelihood), 0)
    scores, cov = _spatial_scores(information)
    # Each score, less what the other one explains of it.
    apart = np.linalg.pinv(cov, 1e-10)
    identified = np.linalg.det(cov) > 1e-10 * np.prod(np.diag(cov))
    robust = (apart @ scores) ** 2 / np.diag(apart) if identified else [np.nan, np.nan]
    statistics = [*(scores**2 / np.diag(cov)), *robust]
    return dict(zip(["lag", "error", "robust lag", "robust error"], statistics, strict=True))


def least_squares(likelihood: Likelihood) -> Point:
    """The best point at which both spatial coefficients are 0."""
    outcome, *_ = values = likelihood.filtered(0.0)
    others = [at for at in range(len(values) - 1) if at != likelihood.spatial]
    regressors = values[1:][others]
    scale = np.linalg.norm(regressors, axis=1)
    slopes = np.zeros(len(values) - 1)
    slopes[others] = np.linalg.lstsq(regressors.T / scale, outcome, rcond=None)[0] / scale
    return Point(slopes, 0.0)


def _spatial_scores(information: Information) -> tuple[np.ndarray, np.ndarray]:
    """The spatial coefficients' scores, and their covariance once the others are estimated."""
    matrix = information.matrix
    spatial = np.array(information.spatial)
    others = np.setdiff1d(np.arange(len(matrix)), spatial)
    scale = np.sqrt(np.diag(matrix)[others])
    ties = matrix[np.ix_(others, spatial)] / scale[:, None]
    inner = matrix[np.ix_(others, others)] / np.outer(scale, scale)
    cov = matrix[np.ix_(spatial, spatial)] - ties.T @ np.linalg.solve(inner, ties)
    return information.spatial_scores(), cov


def _checks(fit: Fit) -> Iterator[tuple[Check, str]]:
    """Each check, and what to say if it is flagged."""
    equation = fit.equation
    if fit.options.factors or fit.is_perfect:
        return
    if equation.lag_network and not equation.error_network and (test := _error_test(fit)):
        name = equation.lag_network.name
        yield (
            Check(
                f"Linked residuals, {name}",
                "uncorrelated",
                test.statistic,
                test,
                test.pvalue < _LEVEL,
            ),
            f"Units linked by {name!r} share shocks beyond the spatial lag, which can fake a "
            f"spillover. Pass error={name!r} to from_formula. If that does not help, add the "
            "neighbours' covariates, or pass factors= to fit.",
        )
    if equation.lag_network and (test := _origin_test(fit)):
        name = equation.lag_network.name
        yield (
            Check(f"Total weight, {name}", "no effect", test.statistic, test, test.pvalue < _LEVEL),
            f"The weights of {name!r} do not sum to 1 for all units, as with islands, so the "
            "estimates depend on where the outcome's zero lies. Add a column of 1s, named one, to "
            f"the data, and netmean(one, {name}) to the formula.",
        )
    if fit.likelihood.layout.periods < 3:
        return
    if not equation.kinds[1] and (equation.lag_network or equation.error_network):
        test = _period_test(fit)
        yield (
            Check("Period shocks", "none", test.statistic, test, test.pvalue < _LEVEL),
            "All units share each period's shocks, which the fit takes for a spillover. Pass "
            f"effects={'both' if equation.kinds[0] else 'time'!r} to from_formula.",
        )
    if test := _serial_test(fit):
        dynamic = equation.roles.dynamic
        flagged = test.pvalue < _LEVEL and (dynamic or fit.options.cov_type != "robust")
        static = (
            "so standard errors are too small. Pass cov_type='robust', or add lag() of the outcome."
        )
        biased = (
            "which biases a lagged outcome's coefficient. Use DynamicPanel, with lags from the "
            "third."
        )
        yield (
            Check("Serial correlation", "none", test.statistic, test, flagged),
            f"Errors are correlated over time, {biased if dynamic else static}",
        )


def _error_test(fit: Fit) -> HypothesisTest | None:
    """Anselin's (1988) score test for a spatial error beside the fitted spatial lag."""
    layers = [replace(layer, error=layer.lag) for layer in fit.equation.layers]
    likelihood = fit.equation.likelihood(fit.options.correction, layers)
    information = Information(likelihood, fit.at_maximum.point, 0, quick=True)
    scores, cov = _spatial_scores(information)
    # The lag's score is 0 at the maximum. With simulated traces, it holds their error.
    slope = cov[0, 1] / cov[0, 0]
    variance = cov[1, 1] - slope * cov[0, 1]
    if not variance > 1e-6 * cov[1, 1]:
        return None
    null = "the errors have no spatial correlation"
    return chi2_test(
        "LM test of a spatial error", null, (scores[1] - slope * scores[0]) ** 2 / variance, 1
    )


def _origin_test(fit: Fit) -> HypothesisTest | None:
    """The score test for each row's total weight as a regressor, unless the model has it."""
    information = fit.at_maximum
    layout = information.layout
    if all(layer.lag and layer.lag.stochastic for layer in layout.layers):
        return None
    parts = []
    for layer, algebra in zip(layout.layers, information.algebras, strict=True):
        assert layer.lag is not None
        own = algebra.error.filter @ layer.lag.row_sums if algebra.error else layer.lag.row_sums
        parts.append(np.tile(own, layer.periods))
    totals = np.concatenate(parts)
    left = layout.remove(totals[None], information.point.error)[0]
    ties = information.expected @ left
    size = len(ties)
    if information.inverse is None:
        return None
    variance = (
        information.variance * (left @ left) - ties @ information.inverse[:size, :size] @ ties
    )
    if not variance > 1e-9 * information.variance * (totals @ totals):
        return None
    null = "a unit's total weight has no effect of its own"
    return chi2_test("Check of the origin", null, (left @ information.residuals) ** 2 / variance, 1)


def _period_test(fit: Fit) -> HypothesisTest:
    equation = fit.equation
    residuals = fit.final.residuals
    totals, squares = equation.periods.sums(np.array([residuals, residuals**2]))
    statistic = float(np.sum(totals**2 / np.maximum(squares, 1e-300)))
    return chi2_test(
        "Test of period effects", "the residuals' means are 0", statistic, len(totals) - 1
    )


def _serial_test(fit: Fit) -> HypothesisTest | None:
    """Each unit's products of consecutive residuals, less what removing its mean implies."""
    equation = fit.equation
    index = equation.panel._rows
    rows = equation.design.rows
    residuals = np.full(len(index), np.nan)
    residuals[rows] = fit.final.residuals
    products = in_sample(residuals * index.earlier(residuals, 1), rows)
    parts = [
        np.nan_to_num(products),
        ~np.isnan(products),
        fit.final.residuals**2,
        np.ones(len(rows)),
    ]
    total, pairs, squares, count = group_sums(
        np.array(parts), equation.units.codes, equation.units.size
    )
    if equation.kinds[0]:
        total += squares * pairs / np.maximum(count * (count - 1), 1)
    if not total @ total > 1e-20 * (squares @ squares):
        return None
    test = single_test("Test of serial correlation", "there is none", total.sum(), total @ total)
    return replace(test, estimate=None, std_error=None)
