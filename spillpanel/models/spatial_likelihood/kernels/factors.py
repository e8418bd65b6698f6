"""The likelihood with common factors in the errors (Shi and Lee, 2017), on a balanced panel."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from spillpanel.estimation.linear import inverse_norms, whitener
from spillpanel.models.spatial_likelihood.kernels.likelihood import Likelihood, Point
from spillpanel.progress import progress_bar


class Factors(NamedTuple):
    """Orthonormal columns over the periods and over the units, and the ``sizes`` of each pair."""

    paths: np.ndarray
    loadings: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, grid: np.ndarray, count: int) -> "Factors":
        """The top singular pairs of periods by units."""
        if len(grid) > grid.shape[1]:
            loadings, paths, sizes = cls.of(grid.T, count)
            return cls(paths, loadings, sizes)
        paths = np.linalg.eigh(grid @ grid.T)[1][:, ::-1][:, :count]
        loadings = grid.T @ paths
        sizes = np.linalg.norm(loadings, axis=0)
        return cls(paths, loadings * inverse_norms(sizes**2), sizes)

    def remove(self, values: np.ndarray) -> np.ndarray:
        """Variables on the sample's rows, projected off the paths and the loadings."""
        grid = values.reshape(-1, len(self.paths), len(self.loadings))
        grid = grid - self.paths @ (self.paths.T @ grid)
        return (grid - grid @ self.loadings @ self.loadings.T).reshape(values.shape)


def residuals_at(
    likelihood: Likelihood, point: Point, count: int
) -> tuple[np.ndarray, Factors | None]:
    """The errors e at a point, and their ``count`` factors."""
    weights = np.append(1.0, -point.slopes)
    rest = weights @ likelihood.values
    if point.error:
        rest -= point.error * (weights @ likelihood.moved)
    rest = likelihood.layout.remove(rest[None], point.error)[0]
    if not count:
        return rest, None
    factors = Factors.of(rest.reshape(likelihood.layout.periods, -1), count)
    return factors.remove(rest), factors


def maximise_with_factors(likelihood: Likelihood, count: int) -> Point:
    """The likelihood has local peaks, so the search starts from three places."""
    grids = likelihood.filtered(0.0).reshape(len(likelihood.values), likelihood.layout.periods, -1)
    covariates = np.delete(
        grids, [0] if likelihood.spatial is None else [0, 1 + likelihood.spatial], 0
    )
    scaled = covariates * inverse_norms(np.sum(covariates**2, axis=(1, 2)))[:, None, None]
    starts = [likelihood.search()]
    for grid in (grids[0], *([np.hstack(list(scaled))] if len(scaled) else [])):
        starts.append(_given_paths(likelihood, Factors.of(grid, count).paths))

    def search() -> Point:
        ends = [
            _climb(likelihood, start, count)
            for start in progress_bar(starts, unit="start", leave=False)
        ]
        starts[:] = [max(ends, key=lambda end: end[1])[0]]
        return starts[0]

    return likelihood.maximise(search)


def _given_paths(likelihood: Likelihood, paths: np.ndarray) -> Point:
    """A start, for which the effects' projection need not follow the error's filter."""
    size = len(likelihood.values)
    both = (
        likelihood.values
        if likelihood.error_part is None
        else np.vstack([likelihood.values, likelihood.moved])
    )
    grids = likelihood.layout.remove(both, 0.0).reshape(len(both), len(paths), -1)
    both = (grids - paths @ (paths.T @ grids)).reshape(len(both), -1)
    gram = both @ both.T

    def gram_at(error: float) -> np.ndarray:
        mix = np.kron([1, -error], np.eye(size))[:, : len(gram)]
        return mix @ gram @ mix.T

    return likelihood.search(gram_at)


def _climb(likelihood: Likelihood, start: Point, count: int) -> tuple[Point, float]:
    """BFGS, in coordinates in which a standard error is about 1."""
    layout = likelihood.layout
    size = len(start.slopes)
    residuals, _ = residuals_at(likelihood, start, count)
    regressors = likelihood.filtered(start.error)[1:]
    curvature = np.zeros((size + 1, size + 1))
    curvature[:size, :size] = (
        regressors @ regressors.T * layout.count / max(residuals @ residuals, 1e-300)
    )
    low, high = np.full((2, size + 1), [[-np.inf], [np.inf]])
    parts = {likelihood.spatial: likelihood.lag_part, size: likelihood.error_part}
    spatial = {at: part for at, part in parts.items() if at is not None and part is not None}
    for at, part in spatial.items():
        curvature[at, at] += layout.count * part.radius**2 / 2
        low[at] = part.low
        high[at] = part.high
    axes = whitener(curvature).T
    origin = np.append(start.slopes, start.error)

    def point_at(position: np.ndarray) -> Point:
        inside = np.clip(origin + axes @ position, low, high)
        return Point(inside[:size], float(inside[size]))

    def descent(position: np.ndarray) -> tuple[float, np.ndarray]:
        point = point_at(position)
        errors, _ = residuals_at(likelihood, point, count)
        squares = max(errors @ errors, 1e-300)
        # The factors are at their best, so the gradient may hold them fixed.
        gradient = (
            np.append(_pulls(likelihood, point, errors), 0.0)[: size + 1] * layout.count / squares
        )
        inside = np.append(point.slopes, point.error)
        for at, part in spatial.items():
            gradient[at] += part.slope(inside[at])
        beyond = origin + axes @ position - inside
        gradient = np.where(beyond == 0, gradient, -np.diag(curvature) * beyond)
        value = likelihood.value(squares, likelihood.lag_of(point), point.error)
        return beyond**2 @ np.diag(curvature) / 2 - value, -axes.T @ gradient

    found = optimize.minimize(
        descent, np.zeros(axes.shape[1]), method="BFGS", jac=True, options={"gtol": 1e-6}
    )
    return point_at(found.x), -float(found.fun)


def _pulls(likelihood: Likelihood, point: Point, errors: np.ndarray) -> np.ndarray:
    """Minus half the derivative of the errors' squares in each slope, and in any error term."""
    pulls = likelihood.values[1:] @ errors
    (layer,) = likelihood.layout.layers
    if layer.error is None:
        return pulls
    moved = likelihood.moved @ errors
    weights = np.append(1.0, -point.slopes)
    by_error = weights @ moved
    if not likelihood.layout.effects_pass_filter:
        # The period effects pass the filter too.
        direction = 1 - point.error * layer.error.row_sums
        filtered = weights @ likelihood.values - point.error * (weights @ likelihood.moved)
        effects = direction @ layer.columns(filtered) / (direction @ direction)
        by_error -= layer.error.row_sums @ layer.columns(errors) @ effects
    return np.append(pulls - point.error * moved[1:], by_error)
