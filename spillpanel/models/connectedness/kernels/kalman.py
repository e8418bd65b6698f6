"""A VAR whose coefficients drift: the Kalman filter with forgetting factors.

It follows Antonakakis, Chatziantoniou and Gabauer (2020), and in its details R's
ConnectednessApproach. The state stacks the rows of the coefficients. Series are dates by variables.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from spillpanel.models.connectedness.kernels.autoregression import lagged, largest_root

_ROWS_AT_ONCE = 1000
_MINNESOTA_VARIANCE = 0.1
_PRESAMPLE_WEIGHT = 0.1
_SHRINKAGE = 0.99  # of the state, after an update that was not stable


class Prior(NamedTuple):
    """The first coefficients, their uncertainty, and the shocks' covariance over ``rows`` rows."""

    coefficients: np.ndarray
    uncertainty: np.ndarray
    cov: np.ndarray
    rows: int


class Filtered(NamedTuple):
    """A date's VAR. If its update was ``rejected``, the coefficients are the date's before."""

    coefficients: np.ndarray
    cov: np.ndarray
    root: float
    rejected: bool


def centred_triangle(series: np.ndarray, lags: int) -> np.ndarray:
    """R of the centred lags and then outcomes, built in pieces to spare memory."""
    triangle = np.empty((0, 1 + series.shape[1] * (lags + 1)))
    for start in range(0, len(series) - lags, _ROWS_AT_ONCE):
        piece = np.vstack(lagged(series[start : start + _ROWS_AT_ONCE + lags].T, lags)).T
        piece = np.column_stack([np.ones(len(piece)), piece])
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, piece]), mode="r"))
    return triangle[1:, 1:]


def least_squares_prior(triangle: np.ndarray, count: int, rows: int, scaled: bool) -> Prior:
    """From `centred_triangle`. Only if ``scaled`` is the prior free of the series' units."""
    inverse = linalg.solve_triangular(triangle[:-count, :-count], np.eye(len(triangle) - count))
    residuals = triangle[-count:, -count:]
    cov = residuals.T @ residuals / rows
    uncertainty = np.kron(cov if scaled else np.eye(count), inverse @ inverse.T)
    return Prior((inverse @ triangle[:-count, -count:]).T, uncertainty, cov, rows)


def minnesota_prior(series: np.ndarray, lags: int) -> Prior:
    rows, count = series.shape
    variances = np.repeat(_MINNESOTA_VARIANCE / np.arange(1, lags + 1) ** 2, count)
    uncertainty = np.diag(np.tile(variances, count))
    return Prior(np.zeros((count, count * lags)), uncertainty, np.cov(series.T), rows)


def run_filter(
    series: np.ndarray, lags: int, prior: Prior, forgetting: tuple[float, ...]
) -> Iterator[Filtered]:
    """Each date's VAR in turn. Nothing is kept of earlier dates."""
    coefficient_memory, cov_memory = forgetting
    mean = series.mean(axis=0)
    uncertainty = prior.uncertainty.copy()
    cov = prior.cov
    state = proposal = reported = prior.coefficients
    root = largest_root(reported)
    yield Filtered(reported, cov, root, False)
    for date in range(1, len(series)):
        now = series[date] - mean
        earlier = (series[max(date - lags, 0) : date][::-1] - mean).ravel()
        if date <= lags:
            news = _PRESAMPLE_WEIGHT * np.outer(now, now)
        else:
            error = now - proposal @ earlier
            news = np.outer(error, error)
            uncertainty /= coefficient_memory
        cov = cov_memory * cov + (1 - cov_memory) * news
        proposal = state if date < lags else _update(state, uncertainty, cov, earlier, now)
        proposed_root = largest_root(proposal)
        rejected = proposed_root > 1
        if rejected:
            state = _SHRINKAGE * state
        else:
            state = reported = proposal
            root = proposed_root
        yield Filtered(reported, cov, root, rejected)


def _update(
    state: np.ndarray,
    uncertainty: np.ndarray,
    cov: np.ndarray,
    earlier: np.ndarray,
    now: np.ndarray,
) -> np.ndarray:
    """The coefficients after seeing ``now``. Their ``uncertainty``, P, shrinks in place."""
    count, size = state.shape
    # The regressors are Z = I kron earlier', so P Z' and Z P Z' are sums over blocks.
    cross = (uncertainty.reshape(-1, size) @ earlier).reshape(-1, count)
    forecast_cov = earlier @ cross.reshape(count, size, count) + cov
    whiten = np.linalg.inv(np.linalg.cholesky(forecast_cov))
    gain = cross @ whiten.T
    uncertainty -= gain @ gain.T  # numpy keeps this product exactly symmetric
    return state + (gain @ (whiten @ (now - state @ earlier))).reshape(count, size)


def effective_rows(dates: int, memory: float, prior_rows: int) -> np.ndarray:
    """The equally weighted rows that would give each date's covariance its precision."""
    prior_weight = memory ** np.arange(dates)
    squares = prior_weight**2 / prior_rows + (1 - prior_weight**2) * (1 - memory) / (1 + memory)
    return 1 / squares
