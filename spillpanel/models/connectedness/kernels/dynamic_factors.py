"""The two-sided dynamic factor estimator of Forni, Hallin, Lippi and Reichlin (2000).

``series`` is periods by series. Spectra use Bartlett's weights over ``bandwidth`` lags, at the
frequencies ``2 pi h / (2 bandwidth + 1)``. The negative ones are conjugates, and are left out.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.linalg import eigh

_NEGLIGIBLE_EIGENVALUE = 1e-12


def default_bandwidth(periods: int) -> int:
    return math.isqrt(periods)


def standardize(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns with mean 0 and variance 1, and their standard deviations."""
    scale = values.std(axis=0, ddof=1)
    return np.ascontiguousarray((values - values.mean(axis=0)) / scale), scale


def frequencies(bandwidth: int) -> tuple[np.ndarray, np.ndarray]:
    """The angles from 0, and the weights that average over both signs."""
    steps = np.arange(bandwidth + 1)
    count = 2 * bandwidth + 1
    return 2 * np.pi * steps / count, np.where(steps == 0, 1.0, 2.0) / count


def spectra(series: np.ndarray, bandwidth: int) -> Iterator[np.ndarray]:
    """The series-by-series spectral matrix at each frequency."""
    periods, width = series.shape
    lags = np.arange(bandwidth + 1)
    covariances = np.empty((len(lags), width, width))
    for lag in range(bandwidth + 1):
        np.matmul(series[lag:].T, series[: periods - lag], out=covariances[lag])
    weights = (1 - lags / (bandwidth + 1)) / periods
    weights[0] /= 2  # lag 0 is in both halves
    for angle in frequencies(bandwidth)[0]:
        waves = weights * np.array([np.cos(angle * lags), -np.sin(angle * lags)])
        real, imaginary = np.tensordot(waves, covariances, 1)
        yield (real + real.T) + 1j * (imaginary - imaginary.T)


def dual_spectra(gram: np.ndarray, bandwidth: int) -> Iterator[np.ndarray]:
    """From ``series @ series.T``, matrices with the positive eigenvalues of `spectra`.

    Bartlett's spectrum is the cross-product of moving sums of the demodulated series. The product
    in the other order has ``periods + bandwidth`` rows, however many series there are.
    """
    periods = len(gram)
    for angle in frequencies(bandwidth)[0]:
        wave = np.exp(-1j * angle * np.arange(periods))
        half = _moving_sums(gram * np.outer(wave, wave.conj()), bandwidth + 1)
        yield _moving_sums(half.T, bandwidth + 1) / (periods * (bandwidth + 1))


def is_wide(periods: int, width: int, bandwidth: int) -> bool:
    """Whether `dual_spectra` are the smaller matrices."""
    return width > periods + bandwidth


def common_component(series: np.ndarray, count: int, bandwidth: int) -> np.ndarray:
    """The part of standardized ``series`` that ``count`` dynamic factors explain.

    Each value uses ``bandwidth`` periods on both sides, with zeros outside the sample.
    """
    if count == 0:
        return np.zeros_like(series)
    angles, weights = frequencies(bandwidth)
    vectors = np.hstack(list(_leading_vectors(series, count, bandwidth)))
    waves = np.exp(1j * np.outer(np.arange(len(series)), angles)).repeat(count, axis=1)
    # The filter has rank ``count`` at each frequency, so its matrices are never formed.
    scores = (series @ vectors.real - 1j * (series @ vectors.imag)) * waves.conj()
    sums = _moving_sums(scores, 2 * bandwidth + 1)[bandwidth : bandwidth + len(series)]
    scores = sums * waves * weights.repeat(count)
    return np.hstack([scores.real, -scores.imag]) @ np.hstack([vectors.real, vectors.imag]).T


def leading_components(series: np.ndarray, count: int) -> np.ndarray:
    """Static principal components with variance 1, signed to make the mean loading positive."""
    centred = series - series.mean(axis=0)
    if count == 0:
        return centred[:, :0]
    if len(centred) < centred.shape[1]:
        components = _leading(centred @ centred.T, count)[1]
    else:
        components = centred @ _leading(centred.T @ centred, count)[1]
    signs = np.where(centred.sum(axis=1) @ components < 0, -1.0, 1.0)
    return components * signs / components.std(axis=0, ddof=1)


def _leading_vectors(series: np.ndarray, count: int, bandwidth: int) -> Iterator[np.ndarray]:
    periods, width = series.shape
    if not is_wide(periods, width, bandwidth):
        yield from (_leading(spectrum, count)[1] for spectrum in spectra(series, bandwidth))
        return
    duals = dual_spectra(series @ series.T, bandwidth)
    for angle, dual in zip(frequencies(bandwidth)[0], duals, strict=True):
        values, vectors = _leading(dual, count)
        sums = _moving_sums(vectors, bandwidth + 1)[bandwidth : bandwidth + periods]
        sums = sums * np.exp(-1j * angle * np.arange(periods))[:, None]
        vectors = series.T @ sums.real + 1j * (series.T @ sums.imag)
        spanned = values > _NEGLIGIBLE_EIGENVALUE * values[0]
        yield vectors / np.where(spanned, np.linalg.norm(vectors, axis=0), np.inf)


def _leading(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    last = len(matrix) - 1
    values, vectors = eigh(matrix, subset_by_index=(last - count + 1, last), check_finite=False)
    return values[::-1], vectors[:, ::-1]


def _moving_sums(values: np.ndarray, length: int) -> np.ndarray:
    """The sum of every run of ``length`` rows that overlaps ``values``."""
    sums = np.empty((len(values) + length - 1, values.shape[1]), values.dtype)
    np.cumsum(values, axis=0, out=sums[: len(values)])
    sums[len(values) :] = sums[len(values) - 1]
    sums[length:] -= sums[:-length].copy()
    return sums
