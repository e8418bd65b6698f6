"""Whether repeating a linear map dies out, and how fast."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

LinearMap = Callable[[np.ndarray], np.ndarray]

_LARGEST_DENSE = 800
_STEPS = 400
# Raising the map to a power spreads out the moduli of its largest eigenvalues.
_POWER = 12
_BASIS = 24
# Restarts times states that the eigenvalue search may spend.
_BUDGET = 400_000


class Radius(NamedTuple):
    """The largest modulus of an eigenvalue; if not ``converged``, a measured rate of growth."""

    value: float
    converged: bool


def dies_out(apply: LinearMap, size: int, seed: int = 0) -> bool:
    """True shows that the radius is below 1, at far less cost than finding it.

    A random vector's part along an eigenvalue of modulus 1 or more never shrinks, and is below
    the threshold with a chance of 1e-10.
    """
    vector = np.random.default_rng(seed).standard_normal(size)
    for _ in range(_STEPS):
        vector = apply(vector)
        length = np.linalg.norm(vector)
        if not 1e-10 < length < 1e30:
            return bool(length <= 1e-10)
    return False


def spectral_radius(apply: LinearMap, size: int, seed: int = 0) -> Radius:
    """The radius of a map on vectors of ``size``, which must also take them as columns."""
    if size <= _LARGEST_DENSE:
        return Radius(float(np.abs(np.linalg.eigvals(apply(np.eye(size)))).max()), True)
    rng = np.random.default_rng(seed)
    rate, vector = _growth(apply, rng.standard_normal(size))
    if rate == 0:
        return Radius(0.0, True)
    try:
        # A search can stop at a lesser or an ill-conditioned eigenvalue, so two must agree.
        first = _search(apply, vector, rate)
        second = _search(apply, rng.standard_normal(size), rate)
    except ArpackError:
        return Radius(rate, False)
    return Radius(first, True) if abs(first - second) <= 1e-6 * rate else Radius(rate, False)


def _growth(apply: LinearMap, vector: np.ndarray) -> tuple[float, np.ndarray]:
    """The late growth of a vector's length in each step, and where the vector ends."""
    lengths = []
    for _ in range(_STEPS):
        vector = apply(vector)
        lengths.append(np.linalg.norm(vector))
        if lengths[-1] == 0:
            return 0.0, vector
        vector /= lengths[-1]
    return float(np.exp(np.log(lengths[_STEPS // 2 :]).mean())), vector


def _search(apply: LinearMap, start: np.ndarray, rate: float) -> float:
    def power(vector: np.ndarray) -> np.ndarray:
        for _ in range(_POWER):
            vector = apply(vector) / rate
        return vector

    operator = LinearOperator((len(start),) * 2, power, dtype=float)
    restarts = int(np.clip(_BUDGET // len(start), 3, 60))
    largest = eigs(
        operator, 1, v0=start, ncv=_BASIS, maxiter=restarts, tol=1e-9, return_eigenvectors=False
    )
    return rate * float(np.abs(largest).max()) ** (1 / _POWER)
