"""Moran's I of a fit's residuals."""

import numpy as np
from scipy import special

from spillpanel.errors import SpillpanelError
from spillpanel.estimation.linear import whitener
from spillpanel.linear.neighbours import by_unit, periods_of, weights_in
from spillpanel.linear.sample import EstimationSample
from spillpanel.linear.shared_shocks import (
    Residuals,
    cells_of,
    linked_residual_test,
    simultaneous_part,
    simultaneous_terms,
)
from spillpanel.linear.ties import Ties
from spillpanel.networks.aligned import AlignedNetwork
from spillpanel.results.hypothesis import HypothesisTest


def moran_test(
    fitted: EstimationSample,
    residuals: np.ndarray,
    cov: np.ndarray,
    network: AlignedNetwork,
    least_squares: bool,
    period_effects: bool,
) -> HypothesisTest:
    """``residuals`` are in levels, and ``cov`` is the covariance of the slopes."""
    design = fitted.design
    sample = fitted.on_levels(residuals * fitted.root_weights)
    now = simultaneous_terms(fitted).any()
    plain = not (now or design.has_periods or design.absorbed or design.weights is not None)
    if least_squares and plain and network.one_group:
        z = _exact_statistic(fitted, residuals, network)
    else:
        transformed = now and len(fitted.outcome) < len(residuals)
        regressors = design.stack(fitted.columns) if transformed else None
        clusters = (
            design.clusters
            if period_effects and design.unit_effects
            else cells_of(sample, fitted.has_intercept)
        )
        simultaneous = simultaneous_part(fitted, cov, regressors)
        test = linked_residual_test(
            sample, Residuals(sample.outcome, clusters, True, simultaneous), network
        )
        z = np.nan if test is None else test.statistic
    if not np.isfinite(z):
        raise SpillpanelError(
            f"Moran's I says nothing on {network.name!r}: it has no link in the sample, or its "
            "links are the groups of the effects. Use another network."
        )
    null = f"residuals linked by {network.name} are not positively correlated"
    index = _index(sample, network)
    return HypothesisTest(
        "Moran's I test", null, z, 1, float(special.ndtr(-z)), "normal", estimate=index
    )


def _index(sample: EstimationSample, network: AlignedNetwork) -> float:
    """The mean product of linked residuals over their mean square, from all periods."""
    both = np.array([sample.outcome, np.ones(len(sample.outcome))])
    sums = np.zeros(2)
    for period in periods_of(sample):
        ties = Ties.of(weights_in(network, period.position), network.one_group)
        table = by_unit(both, [period], len(sample.panel._rows.units))[:, 0]
        sums += np.sum(table * ties.dot(table), axis=0)
    return float(sums[0] / sums[1] / np.mean(sample.outcome**2))


def _exact_statistic(
    sample: EstimationSample, residuals: np.ndarray, network: AlignedNetwork
) -> float:
    """Cliff and Ord's (1972) mean and variance, for least squares with normal errors."""
    (period,) = periods_of(sample)
    links = weights_in(network, period.position).matrix()[period.units][:, period.units]
    links = (links + links.T) / 2
    regressors = np.vstack(
        [sample.regressors, np.ones((int(sample.has_intercept), len(residuals)))]
    )
    basis = (whitener(regressors @ regressors.T) @ regressors).T
    moved = links @ basis
    inside = basis.T @ moved
    df = len(residuals) - len(inside)
    mean = -np.trace(inside) / df
    squares = np.sum(links.data**2) - 2 * np.sum(moved**2) + np.sum(inside**2)
    variance = 2 * (squares - df * mean**2) / (df * (df + 2))
    ratio = residuals @ (links @ residuals) / (residuals @ residuals)
    return float((ratio - mean) / np.sqrt(variance)) if variance > 1e-14 * squares else np.nan
