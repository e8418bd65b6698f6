"""Vector autoregressions, and the shares of their forecast errors' variance.

Coefficients are equations by regressors, and the regressors are all series at lag 1, then lag 2.
The functions that lead to `variance_shares` also take a stack of VARs.
"""

from collections import deque
from collections.abc import Iterator
from functools import reduce
from typing import Any

import numpy as np

from spillpanel.estimation.linear import orthonormalizer
from spillpanel.estimation.stability import spectral_radius

# From this many coefficients per row on, their noise visibly inflates the total.
CROWDED = 0.25
_LARGEST_DENSE_COMPANION = 600


def lagged(series: np.ndarray, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """The regressors and the outcomes, for every period that has all its lags."""
    stop = series.shape[1]
    earlier = [series[:, lags - lag : stop - lag] for lag in range(1, lags + 1)]
    return np.vstack(earlier), series[:, lags:]


def least_squares(
    regressors: np.ndarray, outcomes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    """Coefficients, intercepts, and the rank of the centred regressors."""
    means = regressors.mean(axis=1)
    centred = regressors - means[:, None]
    root = orthonormalizer(centred @ centred.T, [centred])
    levels = outcomes.mean(axis=1)
    coefficients = (outcomes - levels[:, None]) @ centred.T @ root.T @ root
    return coefficients, levels - coefficients @ means, len(root)


def largest_root(coefficients: np.ndarray) -> float:
    """The spectral radius of the companion matrix. From 1 on, shocks never die out."""
    count, size = coefficients.shape
    if size > _LARGEST_DENSE_COMPANION:

        def advance(state: np.ndarray) -> np.ndarray:
            return np.concatenate([coefficients @ state, state[: size - count]])

        return spectral_radius(advance, size).value
    return float(largest_roots(coefficients))


def largest_roots(coefficients: np.ndarray) -> np.ndarray:
    """`largest_root` for a stack of small VARs."""
    *stack, count, size = coefficients.shape
    shift = np.broadcast_to(np.eye(size - count, size), (*stack, size - count, size))
    return np.abs(np.linalg.eigvals(np.concatenate([coefficients, shift], axis=-2))).max(axis=-1)


def predicted_exactly(cov: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Mark the series whose residuals are only rounding."""
    return np.diagonal(cov, axis1=-2, axis2=-1) <= 1e-20 * variances


def generalized_impact(cov: np.ndarray) -> np.ndarray:
    """What a shock of one standard deviation to each series, by column, does at once."""
    # Diebold and Yilmaz (2012), generalised decomposition.
    return cov / np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1))[..., None, :]


def responses(coefficients: np.ndarray, impact: np.ndarray, horizon: int) -> Iterator[np.ndarray]:
    """The responses to each shock, from period 0 to ``horizon - 1``."""
    count, size = coefficients.shape[-2:]
    by_lag = [coefficients[..., first : first + count] for first in range(0, size, count)]
    past = deque([impact], maxlen=len(by_lag))
    for step in range(horizon):
        if step:
            past.appendleft(reduce(np.add, map(np.matmul, by_lag, past)))
        yield past[0]


def variance_shares(coefficients: np.ndarray, impact: np.ndarray, horizon: int) -> np.ndarray:
    """In percent: each row is a series' forecast error, and each column a shock."""
    parts = sum(response**2 for response in responses(coefficients, impact, horizon))
    # Generalised shares do not add up, so Diebold and Yilmaz (2012) divide by each row's sum.
    return 100 * parts / np.sum(parts, axis=-1, keepdims=True)


def band_shares(
    coefficients: np.ndarray, impact: np.ndarray, horizon: int, band: np.ndarray
) -> np.ndarray:
    """`variance_shares` split by the ``band`` of each Fourier frequency from 0 to one half."""
    # Barunik and Krehlik (2018), spectral decomposition.
    spectrum = np.fft.rfft(np.array(list(responses(coefficients, impact, horizon))), axis=0)
    weights = (band == np.arange(band.max() + 1)[:, None]) * frequency_counts(horizon)
    parts = np.tensordot(weights, np.abs(spectrum) ** 2, 1)
    return 100 * parts / parts.sum(axis=(0, 2))[:, None]


def frequency_counts(horizon: int) -> np.ndarray:
    """How many of the Fourier frequencies each of those from 0 to one half stands for."""
    return np.bincount(np.minimum(np.arange(horizon), horizon - np.arange(horizon)))


def with_factors(floor: Any, factors: int, count: int) -> Any:
    """A floor on the total, once ``factors`` are taken out of ``count`` series.

    What is left has rank ``count - factors``, which gives the others that share of each series.
    """
    share = factors / count
    return 100 * share + (1 - share) * floor


def own_persistence(series: np.ndarray) -> np.ndarray:
    """Each series' slope in an AR(1) with a constant."""
    earlier = series[:, :-1] - series[:, :-1].mean(axis=1, keepdims=True)
    squares = np.sum(earlier**2, axis=1)
    products = np.sum(earlier * series[:, 1:], axis=1)
    return np.divide(products, squares, out=np.zeros(len(series)), where=squares > 0)


def noise_floor(count: int, periods: Any, orthogonal: bool) -> Any:
    """The total that independent series show, from the noise in their correlations alone."""
    return 100 * (count - 1) / (2 * (periods - 1) if orthogonal else periods + count - 3)


def off_centre_floor(residuals: np.ndarray, cov: np.ndarray, orthogonal: bool) -> Any:
    """The total of independent series whose residuals lie as far from zero, on average, as these.

    A quantile's residuals are not centred, so their means alone make their products large.
    """
    variances = np.diagonal(cov, axis1=-2, axis2=-1)
    leaning = residuals.mean(axis=-1) / np.sqrt(variances)
    own = np.eye(cov.shape[-1], dtype=bool)
    products = np.where(own, 1, leaning[..., None] * leaning[..., None, :])
    parts = (np.linalg.cholesky(products) if orthogonal else products) ** 2
    return 100 * (1 - np.mean(parts[..., own] / parts.sum(axis=-1), axis=-1))
