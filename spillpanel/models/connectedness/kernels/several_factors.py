"""Gibbs sampling of the hierarchical model with several factors at a level (Manta 2023, 3.1-3.5).

A *level* is a block's series with that block's factors, or all block factors with the global ones.
Its loadings start with a lower triangular block with a positive diagonal. Priors and the order of
rows are those of `hierarchical`, whose sampler is quicker for one factor a level.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise, permutations

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.linalg.blas import dtbsv

from spillpanel.models.connectedness.kernels import hierarchical as single
from spillpanel.models.connectedness.kernels.dynamic_factors import leading_components


def free_loadings(sizes: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Which loadings are estimated: the series and then the block factors, by factor of the level.

    ``counts`` holds each block's number of factors, and then that of the global ones.
    """
    rows = np.append(sizes, counts[:-1].sum())
    columns = np.arange(counts.max())
    levels = zip(rows, counts, strict=True)
    return np.vstack([np.tri(n, len(columns), dtype=bool) & (columns < k) for n, k in levels])


def sample(
    series: np.ndarray,
    sizes: np.ndarray,
    counts: np.ndarray,
    kept: range,
    chains: int,
    rng: np.random.Generator,
    after_sweep: Callable[[], object],
) -> single.Posterior:
    """As `hierarchical.sample`. The drawn loadings are the `free_loadings`, row by row."""
    width, periods = series.shape
    free = free_loadings(sizes, counts)
    paths = np.zeros((counts.sum(), periods))
    loadings = np.empty((chains, len(kept), free.sum()))
    ar = np.empty((chains, len(kept), width + counts.sum()))
    variances = np.empty((chains, len(kept), width))
    for number in range(chains):
        chain = Chain(series, sizes, counts, rng)
        if number:
            chain.scatter()
        for sweep in range(kept.stop):
            chain.sweep()
            after_sweep()
            if sweep in kept:
                at = number, kept.index(sweep)
                paths += chain.rows[width:]
                loadings[at] = chain.loadings[: len(free)][free]
                ar[at] = chain.ar
                variances[at] = chain.variances[:width]
    return single.Posterior(paths / (chains * len(kept)), loadings, ar, variances)


@dataclass(frozen=True)
class Level:
    """The rows of a `Chain` that are ``observed`` at this level, and those of their ``factors``."""

    observed: slice
    factors: slice

    @property
    def count(self) -> int:
        return self.factors.stop - self.factors.start


class Chain:
    """The sampler's state. ``rows`` are the series, the block factors and the global factors.

    Each row has its loadings on the level above, and its residual's ``ar`` and ``variances``.
    """

    def __init__(
        self, series: np.ndarray, sizes: np.ndarray, counts: np.ndarray, rng: np.random.Generator
    ) -> None:
        self._width = len(series)
        self._rng = rng
        self.rows = np.vstack([series, np.zeros((counts.sum(), series.shape[1]))])
        self._free = np.pad(free_loadings(sizes, counts), ((0, counts[-1]), (0, 0)))
        self.loadings = np.zeros(self._free.shape)
        self.ar = np.zeros(len(self.rows))
        self.variances = np.ones(len(self.rows))
        observed = pairwise(np.cumsum([0, *sizes, counts[:-1].sum()]))
        factors = pairwise(np.cumsum([self._width, *counts]))
        self._levels = [Level(slice(*a), slice(*b)) for a, b in zip(observed, factors, strict=True)]
        self._top = self._levels[-1]
        for level in self._levels:
            self._start(level)

    def scatter(self) -> None:
        """Move far from the start, so that chains which agree have shown something."""
        self.loadings *= self._rng.lognormal(0, 0.5, self.loadings.shape)
        self.variances[: self._width] *= self._rng.lognormal(0, 0.5, self._width)
        self.ar[:] = self._rng.uniform(-0.5, 0.9, len(self.ar))

    def sweep(self) -> None:
        for level in self._levels:
            self._draw_factors(level)
            self._draw_loadings(level)
            self._draw_residuals(level.observed, self._residuals(level))
            for target, source in permutations(range(level.count), 2):
                self._shear(level, target, source)
            self._stretch(level)
            # The priors are symmetric, so a flip gives a draw with a positive diagonal.
            self._rescale(level, np.where(np.diag(self._loadings(level)) < 0, -1.0, 1.0))
        self._draw_residuals(self._top.factors, self.rows[self._top.factors])

    def _start(self, level: Level) -> None:
        """Principal components, turned until the first loadings are triangular."""
        observed = self.rows[level.observed]
        components = leading_components(observed.T, level.count)
        slopes = observed @ components / (len(components) - 1)
        turn = np.linalg.qr(slopes[: level.count].T)[0]
        self.rows[level.factors] = (components @ turn).T
        self._loadings(level)[:] = np.tril(slopes @ turn)
        residuals = self._residuals(level)
        ar, squares = single.least_squares_ar(single.moments(residuals, residuals))
        self.ar[level.observed] = ar
        if level is not self._top:
            self.variances[level.observed] = squares / len(components)

    def _draw_factors(self, level: Level) -> None:
        loadings = self._loadings(level)
        weights = self._weights(level.observed)[:, None] * loadings.T
        prior = self._weights(level.factors)[:, :, None]
        precision = weights @ loadings + prior * np.eye(level.count)
        sums = weights @ self.rows[level.observed] + prior * self._above(level.factors)
        self.rows[level.factors] = draw_joint_paths(precision, sums, self._rng)

    def _draw_loadings(self, level: Level) -> None:
        factors = self.rows[level.factors]
        shifted = _shifted(np.array([factors] * 3)).transpose(0, 2, 1)
        weights = self._weights(level.observed)
        free = self._free[level.observed, : level.count]
        shift = np.einsum("mi,mik->ik", weights, self.rows[level.observed] @ shifted)
        precision = np.einsum("mi,mkl->ikl", weights, factors @ shifted)
        precision *= free[:, :, None] & free[:, None]
        precision += np.eye(level.count) / single.LOADING_PRIOR_VARIANCE
        noise = np.linalg.cholesky(precision) @ self._rng.standard_normal((*shift.shape, 1))
        drawn = np.linalg.solve(precision, shift[:, :, None] + noise)[:, :, 0]
        self._loadings(level)[:] = np.where(free, drawn, 0.0)

    def _draw_residuals(self, rows: slice, residuals: np.ndarray) -> None:
        """The AR coefficients, and the variances of series. Those of factors stay at 1."""
        moments = single.moments(residuals, residuals)
        self.ar[rows] = single.draw_ar(moments, self.ar[rows], self.variances[rows], self._rng)
        if rows.start < self._width:
            periods = residuals.shape[1]
            self.variances[rows] = single.draw_variances(moments, self.ar[rows], periods, self._rng)

    def _shear(self, level: Level, target: int, source: int) -> None:
        """Add a multiple of one factor to another, and offset that in the free loadings.

        The other steps creep along this ridge. The multiple is Gaussian (Liu and Sabatti 2000).
        """
        moved = level.factors.start + target
        added = level.factors.start + source
        loadings = self._loadings(level)
        lower = -loadings[:, target] * self._free[level.observed, source]
        upper = self.loadings[added] * self._free[moved]
        precision = (lower @ lower + upper @ upper) / single.LOADING_PRIOR_VARIANCE
        slope = lower @ loadings[:, source] + upper @ self.loadings[moved]
        slope /= single.LOADING_PRIOR_VARIANCE

        # The residuals that move: those of the rows held at zero, and the factor's own.
        held = np.arange(level.observed.start, level.observed.start + source)
        fitted = np.vstack([loadings[:source] @ self.rows[level.factors], self._above(moved)])
        own = self.rows[added] - upper[: self._top.count] @ self.rows[self._top.factors]
        steps = np.vstack([-np.outer(loadings[:source, target], self.rows[added]), own])
        rows = np.append(held, moved)
        weighted = _shifted(self._weights(rows)[:, :, None] * steps).sum(axis=0)
        precision += np.vdot(weighted, steps)
        slope += np.vdot(weighted, self.rows[rows] - fitted)

        multiple = self._rng.normal(-slope / precision, precision**-0.5)
        self.rows[moved] += multiple * self.rows[added]
        self.loadings[moved] += multiple * upper
        loadings[:, source] += multiple * lower

    def _stretch(self, level: Level) -> None:
        """Stretch each factor and shrink the loadings on it, which leaves the fit as it is."""
        own = self.rows[level.factors] - self._above(level.factors)
        weighted = _shifted(self._weights(level.factors)[:, :, None] * own).sum(axis=0)
        growing = (weighted * own).sum(axis=1)
        growing += (self.loadings[level.factors] ** 2).sum(axis=1) / single.LOADING_PRIOR_VARIANCE
        power = own.shape[1] + self._free[level.factors].sum(axis=1)
        power -= self._free[level.observed, : level.count].sum(axis=0)
        shrinking = (self._loadings(level) ** 2).sum(axis=0)
        self._rescale(level, single.draw_stretch(growing, shrinking, power, self._rng))

    def _rescale(self, level: Level, scale: np.ndarray) -> None:
        self.rows[level.factors] *= scale[:, None]
        self.loadings[level.factors] *= scale[:, None]
        self._loadings(level)[:] /= scale

    def _loadings(self, level: Level) -> np.ndarray:
        return self.loadings[level.observed, : level.count]

    def _residuals(self, level: Level) -> np.ndarray:
        return self.rows[level.observed] - self._loadings(level) @ self.rows[level.factors]

    def _above(self, factors: slice | int) -> np.ndarray:
        """The global factors' part in some factors. In themselves they have none."""
        return self.loadings[factors, : self._top.count] @ self.rows[self._top.factors]

    def _weights(self, rows: slice | np.ndarray) -> np.ndarray:
        """What multiplies the three matrices of `_shifted` in each residual's precision."""
        return single.powers(self.ar[rows]) / self.variances[rows]


def draw_joint_paths(
    precision: np.ndarray, sums: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """`hierarchical.draw_paths` for K paths that are tied: ``precision`` is 3 by K by K.

    In time-major order the precision is block tridiagonal, with 2K - 1 bands under the diagonal.
    """
    _, count, periods = sums.shape
    bands = np.zeros((2 * count, periods, count))
    row, column = np.tril_indices(count)
    bands[row - column, :, column] = precision[0, row, column, None]
    bands[row - column, 1:-1, column] += precision[2, row, column, None]
    row, column = np.indices((count, count)).reshape(2, -1)
    bands[count + row - column, :-1, column] = precision[1, row, column, None]
    root = cholesky_banded(bands.reshape(len(bands), -1), lower=True, check_finite=False)
    mean = cho_solve_banded((root, True), _shifted(sums).sum(axis=0).T.ravel(), check_finite=False)
    noise = dtbsv(len(root) - 1, root, rng.standard_normal(len(mean)), lower=1, trans=1)
    return (mean + noise).reshape(periods, count).T


def _shifted(values: np.ndarray) -> np.ndarray:
    """Three sets of paths, times the identity, the sum of neighbours and the interior in turn."""
    shifted = values.copy()
    shifted[1, :, 0] = 0.0
    shifted[1, :, 1:] = values[1, :, :-1]
    shifted[1, :, :-1] += values[1, :, 1:]
    shifted[2, :, [0, -1]] = 0.0
    return shifted
