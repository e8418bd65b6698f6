"""The bias that estimated effects and factors give the scores, and the step that removes it.

After Yu, de Jong and Lee (2008), Lee and Yu (2010) and Shi and Lee (2017).
"""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from spillpanel.estimation.stability import spectral_radius
from spillpanel.models.spatial_likelihood.kernels.information import Information, Map
from spillpanel.models.spatial_likelihood.kernels.weights import Route, Solver, Weights, probes

# For the place of each lagged outcome among the slopes, its network, or None for the own lag.
Lags = Mapping[int, Weights | None]


def score_bias(information: Information, lags: Lags) -> np.ndarray:
    """Minus the expected score, in the order of the information matrix."""
    layout = information.layout
    factors = information.factors
    balanced = len(layout.layers) == 1
    paths = np.full((layout.periods, int(layout.unit_effects)), layout.periods**-0.5)
    paths = paths if factors is None else np.hstack([paths, factors.paths])
    kept = 1 - paths.shape[1] / layout.periods if balanced else layout.share
    taken = np.zeros(len(information.spatial))
    free = 0.0
    for algebra in information.algebras:
        layer = algebra.layer
        basis = layout.period_basis(layer, information.point.error)
        basis = basis if factors is None else np.hstack([basis, factors.loadings])
        free += kept * layer.periods * (len(basis) - basis.shape[1])
        # The traces are those of the centred operators, which lack the first direction already.
        others = basis[:, int(algebra.centred) :]
        taken += [layer.periods * np.vdot(others, op.times(others)) for op in algebra.operators]
    own = information.traces[0]
    bias = np.zeros(information.size + 1)
    bias[information.spatial] = layout.share * own - kept * (own - taken)
    bias[-1] = (layout.count - free) / (2 * information.variance)
    if lags and paths.size:
        dynamics = Persistence(information, lags)
        if factors is None and dynamics.radius <= 1 - 1 / layout.periods:
            carried = dynamics.long_run()
        else:
            overlaps = [np.trace(paths @ paths.T, offset) for offset in range(1, layout.periods)]
            carried = dynamics.weighted_sum(layout.count / free * np.array(overlaps))
        places, traces = dynamics.traces(carried, basis)
        bias[places] += traces
    return bias


class Persistence:
    """How a balanced panel's outcome follows its past: ``A = S^-1 (own I + spillover W)``."""

    def __init__(self, information: Information, lags: Lags) -> None:
        (self._algebra,) = information.algebras
        self._lags = lags
        self._slopes = information.point.slopes
        self._spatial = information.likelihood.spatial
        self._size = len(self._algebra.layer.units)
        self._identity = sparse.eye_array(self._size, format="csr")
        self._matrices = {at: w.matrix if w else self._identity for at, w in lags.items()}
        self._carry = sum(self._slopes[at] * matrix for at, matrix in self._matrices.items())
        self._networks = [w for w in (self._algebra.layer.lag, *lags.values()) if w]

    def step(self, columns: np.ndarray) -> np.ndarray:
        return self._settle(self._carry @ columns)

    @property
    def radius(self) -> float:
        own = sum(self._slopes[at] for at, weights in self._lags.items() if weights is None)
        if not self._networks:
            return float(abs(own))
        weights, *others = self._networks
        if not all(weights.equals(other) for other in others):
            return spectral_radius(
                lambda v: self.step(v.reshape(self._size, -1)).reshape(v.shape), self._size
            ).value
        values = weights.eigenvalues
        values = weights.radius * np.array([-1, 1]) if values is None else values
        spillover = sum(self._slopes[at] for at in self._lags) - own
        now = self._algebra.lag.coefficient if self._algebra.lag else 0.0
        return float(np.abs((own + spillover * values) / (1 - now * values)).max())

    def long_run(self) -> Map:
        """The sum of ``A^h S^-1`` over all h."""
        now = self._algebra.lag.filter if self._algebra.lag else self._identity
        routes = {weights.route for weights in self._networks} or {Route.FACTORED}
        return Solver(now - self._carry, routes.pop() if len(routes) == 1 else Route.ITERATED)

    def weighted_sum(self, weights: np.ndarray) -> Map:
        """The sum of ``weights[h] A^h S^-1``, by Horner's rule."""

        def apply(columns: np.ndarray) -> np.ndarray:
            settled = self._settle(columns)
            total = weights[-1] * settled
            for weight in weights[-2::-1]:
                total = weight * settled + self.step(total)
            return total

        return apply

    def traces(self, carried: Map, basis: np.ndarray) -> tuple[list[int], np.ndarray]:
        """For each term with the outcome, ``tr(Q R X R^-1)``; Q projects off the ``basis``."""
        lag = self._algebra.lag
        error = self._algebra.error

        def products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            earlier = carried(right)
            terms = [matrix @ earlier for matrix in self._matrices.values()]
            terms += [lag.weights.matrix @ self.step(earlier)] if lag else []
            return np.array([np.vdot(left, term) for term in terms])

        total = np.add.reduce([products(columns, columns) for columns in probes(self._size)])
        if basis.size:
            total -= (
                products(error.filter.T @ basis, error.solve(basis))
                if error
                else products(basis, basis)
            )
        return [*self._lags, *([] if self._spatial is None else [self._spatial])], total

    def _settle(self, columns: np.ndarray) -> np.ndarray:
        return self._algebra.lag.solve(columns) if self._algebra.lag else columns
