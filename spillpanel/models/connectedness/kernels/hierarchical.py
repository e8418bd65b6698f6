"""Gibbs sampling of the hierarchical factor model of Moench, Ng and Potter (2013).

Each series loads on its block's factor, and each block factor on one global factor. The global
factor and all residuals are Gaussian AR(1); at the two upper levels their innovations have
variance 1. Paths are rows, and the series come sorted by block.

A regression with AR(1) errors needs only three sums over time, here called moments: of ``a b``, of
``a lag(b) + lag(a) b`` and of ``lag(a) lag(b)``. No residual of a series is ever formed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.linalg.lapack import dpttrf, dpttrs

from spillpanel.models.connectedness.kernels.dynamic_factors import leading_components

LOADING_PRIOR_VARIANCE = 10.0
_VARIANCE_PRIOR_SUM = 0.04
_VARIANCE_PRIOR_DF = 4
_LARGEST_STARTING_AR = 0.95


@dataclass(frozen=True)
class Posterior:
    """Mean paths, and the kept draws as chains by draws by parameters.

    ``paths`` and ``ar`` end with the blocks and then the global factor. ``loadings`` holds the
    series' and then the blocks'. ``variances`` are those of the series' innovations.
    """

    paths: np.ndarray
    loadings: np.ndarray
    ar: np.ndarray
    variances: np.ndarray


def sample(
    series: np.ndarray,
    sizes: np.ndarray,
    kept: range,
    chains: int,
    rng: np.random.Generator,
    after_sweep: Callable[[], object],
) -> Posterior:
    """Run ``kept.stop`` sweeps in each chain. ``sizes`` counts the series of each block."""
    width = len(series)
    blocks = len(sizes)
    paths = np.zeros((blocks + 1, series.shape[1]))
    loadings = np.empty((chains, len(kept), width + blocks))
    ar = np.empty((chains, len(kept), width + blocks + 1))
    variances = np.empty((chains, len(kept), width))
    for number in range(chains):
        chain = Chain(series, sizes, rng)
        # Signs are arbitrary. Fixing them by the mean loading would flip draws at random where
        # that mean is near 0, so draws follow the start, and only the result is flipped.
        start = chain.all_loadings()
        if number:
            chain.scatter()
        for sweep in range(kept.stop):
            chain.sweep()
            after_sweep()
            if sweep in kept:
                at = number, kept.index(sweep)
                drawn = chain.all_loadings()
                path_signs, loading_signs = _signs(drawn, start, sizes)
                paths += path_signs[:, None] * chain.paths
                loadings[at] = loading_signs * drawn
                ar[at] = np.concatenate([chain.series_ar, chain.factor_ar])
                variances[at] = chain.variances
    path_signs, loading_signs = _signs(loadings.mean(axis=(0, 1)), np.ones(width + blocks), sizes)
    paths *= path_signs[:, None] / (chains * len(kept))
    return Posterior(paths, loadings * loading_signs, ar, variances)


def split_rhat(draws: np.ndarray) -> np.ndarray:
    """Gelman and Rubin's ratio over half chains, from chains by draws by parameters."""
    length = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :length], draws[:, -length:]])
    within = halves.var(axis=1, ddof=1).mean(axis=0)
    between = halves.mean(axis=1).var(axis=0, ddof=1)
    moved = np.ptp(halves, axis=1).any(axis=0)
    ratio = np.divide(between, within, out=np.full_like(within, np.inf), where=moved)
    return np.sqrt((length - 1) / length + ratio)


class Chain:
    """The sampler's state, which starts at principal components and least squares."""

    def __init__(self, series: np.ndarray, sizes: np.ndarray, rng: np.random.Generator) -> None:
        edges = np.concatenate([[0], np.cumsum(sizes)])
        self._series = np.ascontiguousarray(series)
        self._sizes = sizes
        self._rng = rng
        self._firsts = edges[:-1]
        self._blocks = [slice(*pair) for pair in pairwise(edges)]
        self._own_moments = moments(self._series, self._series)

        factors = np.array([leading_components(series[b].T, 1)[:, 0] for b in self._blocks])
        overall = leading_components(factors.T, 1)[:, 0]
        slopes = factors @ overall / (overall @ overall)
        residuals = np.vstack([factors - np.outer(slopes, overall), overall])
        self.factor_ar, innovations = least_squares_ar(moments(residuals, residuals))
        scale = np.sqrt(innovations / series.shape[1])
        self.paths = np.vstack([factors, overall]) / scale[:, None]
        self.block_loadings = slopes * scale[-1] / scale[:-1]

        cross, factor = self._series_moments()
        self.loadings = cross[0] / factor[0]
        left = _residual_moments(self._own_moments, cross, factor, self.loadings)
        self.series_ar, innovations = least_squares_ar(left)
        self.variances = innovations / series.shape[1]

    def all_loadings(self) -> np.ndarray:
        return np.concatenate([self.loadings, self.block_loadings])

    def scatter(self) -> None:
        """Move far from the start, so that chains which agree have shown something."""
        for values in (self.loadings, self.block_loadings, self.variances):
            values *= self._rng.lognormal(0, 0.5, len(values))
        for values in (self.series_ar, self.factor_ar):
            values[:] = self._rng.uniform(-0.5, 0.9, len(values))

    def sweep(self) -> None:
        self._draw_block_factors()
        self._draw_global_factor()
        self._draw_series_parameters()
        self._draw_factor_parameters()

    def _draw_block_factors(self) -> None:
        weights = powers(self.series_ar) * (self.loadings / self.variances)
        prior = powers(self.factor_ar[:-1])
        precision = prior + np.add.reduceat(weights * self.loadings, self._firsts, axis=1)
        sums = (prior * self.block_loadings)[:, :, None] * self.paths[-1]
        for at, block in enumerate(self._blocks):
            sums[:, at] += (weights[:, None, block] @ self._series[block])[:, 0]
        self.paths[:-1] = draw_paths(precision, sums, self._rng)

    def _draw_global_factor(self) -> None:
        weights = powers(self.factor_ar[:-1]) * self.block_loadings
        precision = powers(self.factor_ar[-1:]) + (weights @ self.block_loadings)[:, None]
        self.paths[-1] = draw_paths(precision, (weights @ self.paths[:-1])[:, None], self._rng)

    def _draw_series_parameters(self) -> None:
        cross, factor = self._series_moments()
        self.loadings = _draw_loadings(cross, factor, self.series_ar, self.variances, self._rng)
        left = _residual_moments(self._own_moments, cross, factor, self.loadings)
        self.series_ar = draw_ar(left, self.series_ar, self.variances, self._rng)
        self.variances = draw_variances(left, self.series_ar, self.paths.shape[1], self._rng)

    def _draw_factor_parameters(self) -> None:
        own = moments(self.paths, self.paths)
        cross = moments(self.paths[:-1], self.paths[-1:])
        slopes = _draw_loadings(cross, own[:, -1:], self.factor_ar[:-1], 1.0, self._rng)
        own[:, :-1] = _residual_moments(own[:, :-1], cross, own[:, -1:], slopes)
        self.factor_ar = draw_ar(own, self.factor_ar, 1.0, self._rng)
        self.block_loadings = slopes
        firsts = self.paths[:, 0] - np.append(slopes, 0.0) * self.paths[-1, 0]
        self._rescale(_filtered(own, self.factor_ar) + (1 - self.factor_ar**2) * firsts**2)

    def _rescale(self, innovations: np.ndarray) -> None:
        """Stretch each factor and shrink the loadings on it, which leaves the fit as it is.

        The other steps creep along this ridge. The move keeps the posterior (Liu and Sabatti 2000).
        """
        periods = self.paths.shape[1]
        stretch = draw_stretch(
            innovations[:-1] + self.block_loadings**2 / LOADING_PRIOR_VARIANCE,
            np.add.reduceat(self.loadings**2, self._firsts),
            periods + 1 - self._sizes,
            self._rng,
        )
        slopes = self.block_loadings * stretch
        free = np.array([periods - len(slopes)])
        overall = draw_stretch(innovations[-1:], slopes @ slopes, free, self._rng)
        self.paths *= np.append(stretch, overall)[:, None]
        self.loadings /= stretch.repeat(self._sizes)
        self.block_loadings = slopes / overall

    def _series_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """For each series, its moments with its block's factor, and that factor's own."""
        factors = self.paths[:-1]
        shifted = np.zeros((len(factors), 3, factors.shape[1]))
        shifted[:, 0, 1:] = shifted[:, 1, :-1] = factors[:, 1:]
        shifted[:, 2, :-1] = factors[:, :-1]
        shifted[:, 1, 1:] += factors[:, :-1]
        # Three products with a vector are quicker than one with a matrix this thin.
        cross = [self._series[b] @ shifted[at, :, :, None] for at, b in enumerate(self._blocks)]
        own = np.matmul(shifted, factors[:, :, None])[:, :, 0].T
        return np.concatenate(cross, axis=1)[:, :, 0], own.repeat(self._sizes, axis=1)


def draw_paths(precision: np.ndarray, sums: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw whole paths from Gaussians with tridiagonal precisions, in one banded solve.

    An AR(1) has the precision ``I - ar * neighbours + ar**2 * interior``. ``precision`` (3 by
    paths) and ``sums`` (3 by paths by periods) hold what multiplies these three matrices, in the
    precision and in the precision times the mean.
    """
    shift = sums[0].copy()
    shift[:, 1:] += sums[1, :, :-1]
    shift[:, :-1] += sums[1, :, 1:]
    shift[:, 1:-1] += sums[2, :, 1:-1]
    diagonal = np.full_like(shift, precision[0, :, None])
    beside = np.full_like(shift, precision[1, :, None])
    diagonal[:, 1:-1] += precision[2, :, None]
    beside[:, -1] = 0.0  # paths lie end to end, and are independent
    pivots, lower, _ = dpttrf(diagonal.ravel(), beside.ravel()[:-1], True, True)
    noise = rng.standard_normal(shift.size) * np.sqrt(pivots)
    noise[1:] += lower * noise[:-1]
    return dpttrs(pivots, lower, noise + shift.ravel(), True)[0].reshape(shift.shape)


def powers(ar: np.ndarray) -> np.ndarray:
    return np.array([np.ones_like(ar), -ar, ar * ar])


def moments(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.matmul(a[:, None], b[:, :, None])[:, 0, 0]

    whole = dot(left, right)
    lagged = dot(left[:, 1:], right[:, :-1]) + dot(left[:, :-1], right[:, 1:])
    return np.array([whole - left[:, 0] * right[:, 0], lagged, whole - left[:, -1] * right[:, -1]])


def _residual_moments(
    own: np.ndarray, cross: np.ndarray, factor: np.ndarray, loadings: np.ndarray
) -> np.ndarray:
    return own - loadings * (2 * cross - loadings * factor)


def _filtered(sums: np.ndarray, ar: np.ndarray) -> np.ndarray:
    """The sum of ``(a - ar lag(a)) (b - ar lag(b))``."""
    return sums[0] - ar * (sums[1] - ar * sums[2])


def least_squares_ar(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Stationary coefficients, and sums of squared innovations that are never 0."""
    ar = sums[1] / 2 / (sums[2] + _VARIANCE_PRIOR_SUM)
    ar = np.clip(ar, -_LARGEST_STARTING_AR, _LARGEST_STARTING_AR)
    return ar, _filtered(sums, ar) + _VARIANCE_PRIOR_SUM


def _draw_normal(shift: np.ndarray, precision: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return (shift + np.sqrt(precision) * rng.standard_normal(len(shift))) / precision


def _draw_loadings(
    cross: np.ndarray,
    factor: np.ndarray,
    ar: np.ndarray,
    variances: np.ndarray | float,
    rng: np.random.Generator,
) -> np.ndarray:
    precision = _filtered(factor, ar) / variances + 1 / LOADING_PRIOR_VARIANCE
    return _draw_normal(_filtered(cross, ar) / variances, precision, rng)


def draw_ar(
    sums: np.ndarray, old: np.ndarray, variances: np.ndarray | float, rng: np.random.Generator
) -> np.ndarray:
    drawn = _draw_normal(sums[1] / 2 / variances, sums[2] / variances + 1, rng)
    return np.where(np.abs(drawn) < 1, drawn, old)


def draw_variances(
    sums: np.ndarray, ar: np.ndarray, periods: int, rng: np.random.Generator
) -> np.ndarray:
    chi2 = rng.chisquare(_VARIANCE_PRIOR_DF + periods - 1, len(ar))
    return (_VARIANCE_PRIOR_SUM + _filtered(sums, ar)) / chi2


def draw_stretch(
    growing: np.ndarray, shrinking: np.ndarray, power: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """A Metropolis step on a stretch ``c``, whose logarithm has the log density

    ``power log(c) - c**2 growing / 2 - shrinking / (2 c**2 prior variance)``.
    """
    df = np.maximum(power, 1)
    squared = rng.chisquare(df) / growing
    log_ratio = (power - df) * np.log(squared) / 2
    log_ratio += shrinking * (1 - 1 / squared) / (2 * LOADING_PRIOR_VARIANCE)
    return np.where(log_ratio > -rng.standard_exponential(len(df)), np.sqrt(squared), 1.0)


def _signs(
    loadings: np.ndarray, reference: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The flips of paths and of loadings after which the loadings point along ``reference``."""
    agreement = loadings * reference
    width = sizes.sum()
    blocks = np.where(np.add.reduceat(agreement[:width], np.cumsum(sizes) - sizes) < 0, -1.0, 1.0)
    overall = -1.0 if blocks @ agreement[width:] < 0 else 1.0
    return np.append(blocks, overall), np.concatenate([blocks.repeat(sizes), blocks * overall])
