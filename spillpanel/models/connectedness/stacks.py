"""Many small VARs of one size at once, which is several times as fast as one by one."""

from typing import NamedTuple

import numpy as np

from spillpanel.estimation.linear import independent_columns, inverse_norms
from spillpanel.models.connectedness.fitting import VarOptions
from spillpanel.models.connectedness.kernels import autoregression

_TWINS = 1e-12


class Stack(NamedTuple):
    """An entry for each sample. Where `fit_var` would refuse one, its table is not finite."""

    residuals: np.ndarray
    cov: np.ndarray
    impact: np.ndarray
    tables: np.ndarray


def stacked_vars(
    regressors: np.ndarray,
    outcomes: np.ndarray,
    coefficients: np.ndarray,
    intercepts: np.ndarray,
    options: VarOptions,
) -> Stack:
    residuals = outcomes - coefficients @ regressors - intercepts[:, :, None]
    cov = residuals @ residuals.swapaxes(1, 2) / outcomes.shape[2]
    exact = autoregression.predicted_exactly(cov, outcomes.var(axis=2)).any(axis=1)
    usable = ~exact & ~_idle(outcomes)
    impact = np.full(cov.shape, np.nan)
    if options.decomposition == "cholesky":
        usable &= [independent_columns(matrix).all() for matrix in cov]
        impact[usable] = np.linalg.cholesky(cov[usable])
    else:
        impact[usable] = autoregression.generalized_impact(cov[usable])
    with np.errstate(over="ignore", invalid="ignore"):
        tables = autoregression.variance_shares(coefficients, impact, options.horizon)
    return Stack(residuals, cov, impact, tables)


def _idle(outcomes: np.ndarray) -> np.ndarray:
    """Mark the samples in which a series is constant, or repeats another."""
    constant = np.ptp(outcomes, axis=2) <= 1e-13 * np.abs(outcomes).max(axis=2)
    centred = outcomes - outcomes.mean(axis=2, keepdims=True)
    centred *= inverse_norms(np.sum(centred**2, axis=2, keepdims=True))
    correlations = np.triu(centred @ centred.swapaxes(1, 2), 1)
    return constant.any(axis=1) | (np.abs(correlations) > 1 - _TWINS).any(axis=(1, 2))
