"""The likelihood of ``(I - error M)(y - Xb - effects) = factors + e``, where X holds Wy."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from spillpanel.estimation.linear import whitener
from spillpanel.models.spatial_likelihood.kernels.layers import Jacobian, Layout, by_layer
from spillpanel.progress import progress_bar

_GRID = 12
_MOST_ROUNDS = 40


class Point(NamedTuple):
    """The regressors' ``slopes``, the spatial lag's among them, and the ``error`` coefficient."""

    slopes: np.ndarray
    error: float


class Likelihood:
    """``values`` are the outcome, then the regressors, of which number ``spatial`` is Wy."""

    def __init__(self, values: np.ndarray, spatial: int | None, layout: Layout) -> None:
        self.values = values
        self.spatial = spatial
        self.layout = layout
        self.lag_part, self.error_part = layout.jacobians

    @cached_property
    def moved(self) -> np.ndarray:
        """M times the `values`."""
        return by_layer(self.layout.layers, self.values, _through_error_network)

    def filtered(self, error: float) -> np.ndarray:
        """The `values` after the error's filter, less the effects."""
        return self.layout.remove(self.values - error * self.moved if error else self.values, error)

    def lag_of(self, point: Point) -> float:
        return 0.0 if self.spatial is None else float(point.slopes[self.spatial])

    def value(self, squares: Any, lag: Any, error: float) -> Any:
        """The log-likelihood, at the variance that the residuals' ``squares`` imply."""
        total = self.layout.log_density(squares)
        if self.lag_part is not None:
            total = total + self.lag_part(lag)
        return total if self.error_part is None else total + self.error_part(error)

    def maximise(self, search: Callable[[], Point] | None = None) -> Point:
        """Repeat the ``search`` until the determinants are right where it ends."""
        for _ in range(_MOST_ROUNDS):
            point = (search or self.search)()
            parts = (self.lag_part, self.lag_of(point)), (self.error_part, point.error)
            changed = [part.refine(at) for part, at in parts if part is not None]
            if not any(changed):
                break
        return point

    def search(self, gram_at: Callable[[float], np.ndarray] | None = None) -> Point:
        """The best point without factors; ``gram_at`` gives the products of `filtered` values."""
        gram_at = gram_at or self._gram_at
        error = 0.0
        if self.error_part is not None:

            def profile(errors: Any) -> Any:
                if np.ndim(errors):
                    return np.array(
                        [profile(at) for at in progress_bar(errors, unit="value", leave=False)]
                    )
                return self._given_error(gram_at(float(errors)), float(errors))[1]

            error = _best(profile, self.error_part)
        return self._given_error(gram_at(error), error)[0]

    def _gram_at(self, error: float) -> np.ndarray:
        if self.error_part is None or not self.layout.effects_pass_filter:
            if error not in self._grams:
                filtered = self.filtered(error)
                self._grams[error] = filtered @ filtered.T
            return self._grams[error]
        mix = np.kron([1, -error], np.eye(len(self.values)))
        return mix @ self._joint_gram @ mix.T

    @cached_property
    def _grams(self) -> dict[float, np.ndarray]:
        return {}

    @cached_property
    def _joint_gram(self) -> np.ndarray:
        both = self.layout.remove(np.vstack([self.values, self.moved]), 0.0)
        return both @ both.T

    def _given_error(self, gram: np.ndarray, error: float) -> tuple[Point, float]:
        """The other slopes are least squares, so only the spatial lag needs a search."""
        outcomes = np.array([0] if self.spatial is None else [0, 1 + self.spatial])
        others = np.setdiff1d(np.arange(len(gram)), outcomes)
        root = whitener(gram[np.ix_(others, others)])
        explained = root @ gram[np.ix_(others, outcomes)]
        left = gram[np.ix_(outcomes, outcomes)] - explained.T @ explained

        def at(lag: Any) -> Any:
            squares = left[0, 0] - 2 * lag * left[0, -1] + lag**2 * left[-1, -1]
            return self.value(squares, lag, error)

        lag = 0.0 if self.lag_part is None else _best(at, self.lag_part)
        slopes = np.full(len(gram) - 1, lag)
        slopes[others - 1] = root.T @ (explained[:, 0] - lag * explained[:, -1])
        return Point(slopes, error), float(at(lag))


def _through_error_network(layer: Any, columns: np.ndarray) -> np.ndarray:
    return layer.error.matrix @ columns


def _best(function: Callable[[Any], Any], range_: Jacobian) -> float:
    """The highest point. A grid comes first, since the combined model may have two peaks."""
    scale = 1 / range_.radius
    usual = np.linspace(max(range_.low, -scale), range_.high, 2 * _GRID)
    grid = np.unique(np.append(np.linspace(range_.low, usual[0], _GRID // 2), usual))
    values = np.pad(function(grid), 1, constant_values=-np.inf)
    peaks = np.flatnonzero((values[1:-1] >= values[:-2]) & (values[1:-1] > values[2:]))
    found = [
        optimize.minimize_scalar(
            lambda at: -function(at),
            bounds=grid.take([peak - 1, peak + 1], mode="clip"),
            options={"xatol": 1e-6 * scale},
        )
        for peak in peaks
    ]
    best = float(min(found, key=lambda result: result.fun).x)
    # Values alone place a peak only to the root of their rounding; a wider parabola does better.
    step = 2e-5 * scale
    if range_.low + 100 * step < best < range_.high - 100 * step:
        before, middle, after = function(best + step * np.arange(-1, 2))
        if (bend := 2 * middle - before - after) > 0:
            best += float(np.clip(step * (after - before) / (2 * bend), -step, step))
    return best
