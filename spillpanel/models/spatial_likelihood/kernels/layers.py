"""The sample as runs of periods that share their units and networks. A balanced one is one run."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from spillpanel.estimation.effects.absorbed import Absorbed, connected_sets
from spillpanel.models.spatial_likelihood.kernels.determinant import log_determinant
from spillpanel.models.spatial_likelihood.kernels.weights import Route, Solver, Weights

# Added to the normal equations of the effects, of which one is redundant.
_RIDGE = 1e-10


@dataclass(frozen=True)
class Layer:
    """``lag`` is W and ``error`` is M, among the sample's ``units`` in each of some ``periods``."""

    rows: slice
    periods: int
    units: np.ndarray
    lag: Weights | None
    error: Weights | None

    def columns(self, values: np.ndarray) -> np.ndarray:
        """One variable of the sample, as units by periods."""
        return values[self.rows].reshape(self.periods, -1).T

    @property
    def networks(self) -> list[Weights]:
        return [weights for weights in (self.lag, self.error) if weights is not None]


def by_layer(
    layers: Sequence[Layer], values: np.ndarray, apply: Callable[[Layer, np.ndarray], np.ndarray]
) -> np.ndarray:
    """``apply`` a map of units by periods to each variable in ``values``."""
    mapped = np.empty(values.shape)
    for variable, out in zip(np.atleast_2d(values), np.atleast_2d(mapped), strict=True):
        for layer in layers:
            layer.columns(out)[:] = apply(layer, layer.columns(variable))
    return mapped


class Layout:
    """The ``layers``, and the ``effects`` of their units and periods.

    Attributes
    ----------
    count, share : the likelihood's number of errors, and the weight of a period's determinant.
    centred : for each layer, whether Lee and Yu's (2010) transform removes its period effects.
    """

    def __init__(
        self,
        layers: list[Layer],
        effects: Absorbed,
        kinds: tuple[bool, bool],
        correction: bool,
        dynamic: bool,
    ) -> None:
        self.layers = layers
        self.effects = effects
        self.unit_effects, self.time_effects = kinds
        self.rows = layers[-1].rows.stop
        self.periods = sum(layer.periods for layer in layers)
        self.centred = [
            correction and self.time_effects and all(w.stochastic for w in layer.networks)
            for layer in layers
        ]
        self.share = 1.0
        if correction and self.unit_effects and not dynamic:
            by_period = self.periods if self.time_effects else 0
            self.share = (self.rows - self.rank) / (self.rows - by_period)
        lost = sum(layer.periods for layer, own in zip(layers, self.centred, strict=True) if own)
        self.count = self.share * (self.rows - lost)

    @cached_property
    def rank(self) -> int:
        """The number of free effects."""
        factors = self.effects.factors
        if len(factors) < 2:
            return sum(factor.size for factor in factors)
        sets = connected_sets(factors[0].codes, factors[1].codes)[0]
        return factors[0].size + factors[1].size - int(sets.max()) - 1

    @cached_property
    def jacobians(self) -> tuple["Jacobian | None", "Jacobian | None"]:
        """Those of the lag and of the error, if the model has them."""
        parts = [layer.lag for layer in self.layers], [layer.error for layer in self.layers]
        lag, error = (Jacobian(self, part) if part[0] else None for part in parts)
        return lag, error

    def log_density(self, squares: Any) -> Any:
        """The errors' part of the log-likelihood, at the variance that their ``squares`` imply."""
        return -self.count / 2 * (np.log(2 * np.pi * np.maximum(squares, 1e-300) / self.count) + 1)

    def without_networks(self) -> "Layout":
        """The same counts, for a model with neither spatial term."""
        other = copy.copy(self)
        other.layers = [replace(layer, lag=None, error=None) for layer in self.layers]
        other.jacobians = None, None
        return other

    @property
    def effects_pass_filter(self) -> bool:
        """Whether ``I - cM`` turns effects into effects, so that one projection serves every c."""
        networks = [layer.error for layer in self.layers if layer.error]
        if self.time_effects and not all(weights.stochastic for weights in networks):
            return False
        return not (self.unit_effects and len(networks) > 1)

    def period_basis(self, layer: Layer, error: float) -> np.ndarray:
        """The direction among the units that a period's effect takes after the error's filter."""
        direction = np.ones(len(layer.units))
        if layer.error is not None and not layer.error.stochastic:
            direction -= error * layer.error.row_sums
        return direction[:, None][:, : int(self.time_effects)] / np.linalg.norm(direction)

    def remove(self, values: np.ndarray, error: float) -> np.ndarray:
        """Variables that have passed the filter with coefficient ``error``, less their effects."""
        if not self.effects.factors:
            return values
        if len(self.layers) == 1:
            basis = self.period_basis(self.layers[0], error)
            grid = values.reshape(len(values), self.periods, -1)
            if self.unit_effects:
                grid = grid - grid.mean(axis=1, keepdims=True)
            return (grid - grid @ basis @ basis.T).reshape(values.shape)
        if self.effects_pass_filter or not error:
            return np.array([self.effects.fit(variable)[1] for variable in values])
        plain, moved, route = self._dummies
        dummies = plain - error * moved
        normal = dummies.T @ dummies + _RIDGE * sparse.eye_array(plain.shape[1])
        return values - (dummies @ Solver(normal, route)(dummies.T @ values.T)).T

    @cached_property
    def _dummies(self) -> tuple[sparse.csr_array, sparse.csr_array, Route]:
        """The effects' dummies, M times them, and the route for their normal equations."""
        rows = np.arange(self.rows)
        parts = [
            sparse.csr_array((np.ones(self.rows), (rows, f.codes))) for f in self.effects.factors
        ]
        plain = sparse.hstack(parts, format="csr")
        networks = [
            layer.error for layer in self.layers for _ in range(layer.periods) if layer.error
        ]
        moved = sparse.block_diag([weights.matrix for weights in networks], format="csr") @ plain
        return plain, moved, max(networks, key=lambda weights: weights.size).route


class Jacobian:
    """One coefficient's part of the log-likelihood: each period's ``ln|I - cW|``, weighted."""

    def __init__(self, layout: Layout, networks: Sequence[Any]) -> None:
        self._networks = networks
        self._times = [layout.share * layer.periods for layer in layout.layers]
        # The transform takes the eigenvalue 1 out of each period that it centres.
        self._centred = layout.share * layout.rows - layout.count
        self.radius = max(weights.radius for weights in networks)
        self.low = max(weights.bounds[0] for weights in networks)
        self.high = min(weights.bounds[1] for weights in networks)

    @cached_property
    def _parts(self) -> list[tuple[float, Any]]:
        return list(zip(self._times, map(log_determinant, self._networks), strict=True))

    def __call__(self, coefficients: Any) -> Any:
        total = sum(times * part(coefficients) for times, part in self._parts)
        return total - self._centred * np.log1p(-coefficients) if self._centred else total

    def slope(self, coefficient: float) -> float:
        total = sum(times * part.slope(coefficient) for times, part in self._parts)
        return total + self._centred / (1 - coefficient) if self._centred else total

    def refine(self, coefficient: float) -> bool:
        """Whether any period's determinant has changed, in order to be right there."""
        changed = [part.refine(coefficient) for _, part in self._parts]
        return any(changed)
