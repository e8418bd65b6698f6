"""The information matrix and the robust covariance, in the order slopes, error, variance.

With S = I - lag W and R = I - error M, the errors e enter the spatial lag's score through
G = R W S^-1 R^-1, and the error term's through H = M R^-1.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from spillpanel.estimation.groups import group_sums
from spillpanel.estimation.linear import whitener
from spillpanel.estimation.sparse_traces import log_det_and_trace
from spillpanel.models.spatial_likelihood.kernels.factors import residuals_at
from spillpanel.models.spatial_likelihood.kernels.layers import Layer, by_layer
from spillpanel.models.spatial_likelihood.kernels.likelihood import Likelihood, Point
from spillpanel.models.spatial_likelihood.kernels.weights import (
    MOST_EXACT,
    Route,
    Solver,
    Weights,
    probes,
    sign_vectors,
)
from spillpanel.progress import progress_bar

_SIGN_DRAWS = 12
# As a share of the way to the edge of the stable range. It leaves about ten correct digits.
_TRACE_STEP = 1e-5
Map = Callable[[np.ndarray], np.ndarray]


class Operator(NamedTuple):
    times: Map
    transposed: Map


class Spillover:
    """``W (I - cW)^-1``, for one network and its coefficient."""

    def __init__(self, weights: Weights, coefficient: float) -> None:
        self.weights = weights
        self.coefficient = coefficient
        self.filter = weights.filter(coefficient)

    def solve(self, columns: np.ndarray, transposed: bool = False) -> np.ndarray:
        return self._solver(columns, transposed) if self.coefficient else columns

    def times(self, columns: np.ndarray) -> np.ndarray:
        return self.weights.matrix @ self.solve(columns)

    def transposed(self, columns: np.ndarray) -> np.ndarray:
        return self.weights.matrix.T @ self.solve(columns, True)

    def own_traces(self) -> tuple[float, float]:
        """Those of the operator and its square: the log-determinant's two derivatives, negated."""
        step = _TRACE_STEP * (1 / self.weights.radius - abs(self.coefficient))
        below = self.weights.log_det_and_slope(self.coefficient - step)[1]
        above = self.weights.log_det_and_slope(self.coefficient + step)[1]
        return -(below + above) / 2, (below - above) / (2 * step)

    @cached_property
    def _solver(self) -> Solver:
        return self.weights.solver(self.coefficient)


class LayerAlgebra:
    """A layer's ``operators``: G and H, as far as the model has them."""

    def __init__(self, layer: Layer, centred: bool, lag: float, error: float) -> None:
        self.layer = layer
        self.centred = centred
        self.lag = layer.lag and Spillover(layer.lag, lag)
        self.error = layer.error and Spillover(layer.error, error)
        self._parts = [part for part in (self.lag, self.error) if part]
        self.operators = [Operator(part.times, part.transposed) for part in self._parts]
        self._one_network = layer.lag is layer.error or len(self._parts) < 2
        if self.lag and self.error and error and not self._one_network:
            inner, outer = self._parts
            self.operators[0] = Operator(
                lambda columns: outer.filter @ inner.times(outer.solve(columns)),
                lambda columns: outer.solve(inner.transposed(outer.filter.T @ columns), True),
            )

    def transformed(self, apply: Map, columns: np.ndarray) -> np.ndarray:
        """An operator between the two sides of any centring."""
        if not self.centred:
            return apply(columns)
        product = apply(columns - columns.mean(axis=0))
        return product - product.mean(axis=0)

    def traces(self, quick: bool) -> tuple[np.ndarray, np.ndarray]:
        """``tr(B)`` and ``tr(B_a B_b + B_a B_b')``, for the transformed operators B."""
        size = len(self.layer.units)
        count = len(self.operators)
        own = np.zeros(count)
        products = np.zeros((count, count))
        if not count:
            return own, products
        if self._one_network and self._parts[0].weights.route is Route.FACTORED and not quick:
            own, products = self._factored_traces()
        else:
            for columns in probes(size, quick):
                forth = np.array([operator.times(columns).ravel() for operator in self.operators])
                back = np.array(
                    [operator.transposed(columns).ravel() for operator in self.operators]
                )
                own += forth @ columns.ravel()
                products += back @ (forth + back).T
        if self.centred:
            # The constant is an eigenvector of each operator, and centring takes its part out.
            constant = np.full((size, 1), size**-0.5)
            back = np.array([operator.transposed(constant)[:, 0] for operator in self.operators])
            values = back @ constant[:, 0]
            own -= values
            products -= np.outer(values, values) + back @ back.T
        return own, (products + products.T) / 2

    def _factored_traces(self) -> tuple[np.ndarray, np.ndarray]:
        matrix = self._parts[0].weights.matrix
        filters = [part.filter for part in self._parts]
        own, squares = np.array([part.own_traces() for part in self._parts]).T
        products = np.zeros((len(own), len(own)))
        for a, b in zip(*np.triu_indices(len(own)), strict=True):
            plain = squares[a]
            if a != b:
                plain = log_det_and_trace(filters[a] @ filters[b], matrix @ matrix)[1]
            crossed = log_det_and_trace(filters[a].T @ filters[b], matrix.T @ matrix)[1]
            products[a, b] = products[b, a] = plain + crossed
        return own, products


class Information:
    """The likelihood's curvature at a ``point``. Without a ``variance``, the residuals give it.

    With ``quick``, the traces of all but small networks are simulated.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        point: Point,
        n_factors: int,
        variance: float | None = None,
        quick: bool = False,
    ) -> None:
        self.likelihood = likelihood
        self.point = point
        self.layout = layout = likelihood.layout
        self.residuals, self.factors = residuals_at(likelihood, point, n_factors)
        self.squares = float(self.residuals @ self.residuals)
        self.variance = variance or max(self.squares / layout.count, 1e-100)
        self.algebras = [
            LayerAlgebra(layer, centred, likelihood.lag_of(point), point.error)
            for layer, centred in zip(layout.layers, layout.centred, strict=True)
        ]
        size = len(point.slopes)
        self.size = size if likelihood.error_part is None else size + 1
        # Where the coefficients of the operators stand.
        lag = [] if likelihood.spatial is None else [likelihood.spatial]
        self.spatial = [*lag, *range(size, self.size)]
        self._quick = quick

    @cached_property
    def traces(self) -> tuple[np.ndarray, np.ndarray]:
        """`LayerAlgebra.traces`, summed over the periods."""
        each = [(algebra.layer.periods, *algebra.traces(self._quick)) for algebra in self.algebras]
        own = np.add.reduce([periods * part for periods, part, _ in each])
        return own, np.add.reduce([periods * part for periods, _, part in each])

    @cached_property
    def expected(self) -> np.ndarray:
        """Each regressor's part that does not move with the errors, less effects and factors."""
        likelihood = self.likelihood
        regressors = likelihood.filtered(self.point.error)[1:].copy()
        if likelihood.spatial is not None:
            feedback = self.applied(0, self.residuals)
            regressors[likelihood.spatial] -= self.layout.remove(feedback[None], self.point.error)[
                0
            ]
        return regressors if self.factors is None else self.factors.remove(regressors)

    @cached_property
    def matrix(self) -> np.ndarray:
        size = len(self.expected)
        own, products = self.traces
        matrix = np.zeros((self.size + 1, self.size + 1))
        matrix[:size, :size] = self.expected @ self.expected.T / self.variance
        matrix[np.ix_(self.spatial, self.spatial)] += self.layout.share * products
        matrix[-1, self.spatial] = matrix[self.spatial, -1] = (
            self.layout.share * own / self.variance
        )
        matrix[-1, -1] = self.layout.count / (2 * self.variance**2)
        return matrix

    @cached_property
    def inverse(self) -> np.ndarray | None:
        """None if the coefficients are not identified."""
        root = whitener(self.matrix)
        return root.T @ root if len(root) == len(self.matrix) else None

    def applied(self, operator: int, values: np.ndarray) -> np.ndarray:
        """G or H times one variable."""
        maps = {id(algebra.layer): algebra.operators[operator].times for algebra in self.algebras}
        return by_layer(self.layout.layers, values, lambda layer, columns: maps[id(layer)](columns))

    def spatial_scores(self) -> np.ndarray:
        """The log-likelihood's slopes in the coefficients of the operators."""
        pulls = [
            self.applied(at, self.residuals) @ self.residuals for at in range(len(self.spatial))
        ]
        if self.likelihood.spatial is not None:
            pulls[0] += self.expected[self.likelihood.spatial] @ self.residuals
        return np.array(pulls) / self.variance - self.layout.share * self.traces[0]

    def robust_meat(self) -> np.ndarray:
        """The scores' covariance under any variance and serial correlation within a unit."""
        layers = self.layout.layers
        units = np.concatenate([np.tile(layer.units, layer.periods) for layer in layers])
        count = int(units.max()) + 1
        scores = group_sums(self.expected, units, count, self.residuals)
        meat = np.zeros((self.size, self.size))
        meat[: len(scores), : len(scores)] = scores @ scores.T
        if self.spatial:
            pairs = self._exact_pairs(count) if count <= MOST_EXACT else self._drawn_pairs(count)
            meat[np.ix_(self.spatial, self.spatial)] += (pairs + pairs.T) / 2
        return meat / self.variance**2

    def _both_ways(self, algebra: LayerAlgebra, columns: np.ndarray) -> np.ndarray:
        """Each transformed operator and its transpose, times the columns."""
        apply = partial(algebra.transformed, columns=columns)
        return np.array([[apply(way) for way in operator] for operator in algebra.operators])

    def _exact_pairs(self, count: int) -> np.ndarray:
        """The part of the scores that comes from products of two different units' errors."""
        total = np.zeros((len(self.spatial), len(self.spatial)))
        for columns in probes(count):
            terms = np.zeros((len(self.spatial), 2, *columns.shape))
            for algebra in self.algebras:
                own = columns[algebra.layer.units]
                errors = algebra.layer.columns(self.residuals)
                products = errors @ (errors.T @ own) * (1 - own)
                terms[:, :, algebra.layer.units] += self._both_ways(algebra, own) * products
            total += np.tensordot(terms[:, 0], terms.sum(axis=1), ([1, 2], [1, 2]))
        return total

    def _drawn_pairs(self, count: int) -> np.ndarray:
        """The same, where a random sign for each unit keeps different pairs from adding up."""
        terms = np.zeros((len(self.spatial), 2, _SIGN_DRAWS, count))
        draws = progress_bar(sign_vectors(count, _SIGN_DRAWS).T, unit="draw", leave=False)
        for draw, signs in enumerate(draws):
            for algebra in self.algebras:
                units = algebra.layer.units
                errors = algebra.layer.columns(self.residuals) * signs[units, None]
                terms[:, :, draw, units] += np.sum(
                    self._both_ways(algebra, errors) * errors, axis=-1
                )
        # What is the same in every draw is a unit's product with itself.
        terms -= terms.mean(axis=2, keepdims=True)
        return np.tensordot(terms[:, 0], terms.sum(axis=1), ([1, 2], [1, 2])) / (_SIGN_DRAWS - 1)
