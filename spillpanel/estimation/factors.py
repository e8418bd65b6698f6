"""Principal components of panels: the factors, how many there are, and EM where there are holes.

``panels`` is variables by periods by units, and the variables share their factors. ``observed``
is periods by units, or None without holes. A hole holds 0.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spillpanel.estimation.linear import GRAM_TOLERANCE, inverse_norms

CRITERIA = ("ratio", "ic1", "ic2", "ic3")
_EM_TOLERANCE = 1e-10
_EM_ITERATIONS = 300
_RECOUNTS = 3


@dataclass(frozen=True)
class Components:
    """All positive ``eigenvalues``, descending, and the leading orthonormal ``factors``."""

    eigenvalues: np.ndarray
    factors: np.ndarray
    converged: bool = True

    @property
    def count(self) -> int:
        return self.factors.shape[1]


def principal_components(panels: np.ndarray, count: int) -> Components:
    """Up to ``count`` factors, as columns, from the smaller of the two Gram matrices."""
    variables, periods, units = panels.shape
    by_period = periods <= variables * units
    if by_period:
        gram = np.add.reduce([panel @ panel.T for panel in panels])
    else:
        series = np.hstack(list(panels))
        gram = series.T @ series
    values, vectors = np.linalg.eigh(gram)
    values = values[values > GRAM_TOLERANCE * max(values[-1], 0.0)][::-1]
    factors = vectors[:, ::-1][:, : min(count, len(values))]
    if not by_period:
        factors = series @ factors / np.sqrt(values[: factors.shape[1]])
    # The sign is arbitrary, and must not depend on the solver.
    largest = factors[np.abs(factors).argmax(axis=0), np.arange(factors.shape[1])]
    return Components(values, factors * np.sign(largest))


def count_factors(
    eigenvalues: np.ndarray, most: int, criterion: str, units: int, periods: int
) -> int:
    """By Ahn and Horenstein's (2013) eigenvalue ratio, or a criterion of Bai and Ng (2002).

    The ratio finds at least one factor. Neither rule takes the last direction of the data.
    """
    most = min(most, len(eigenvalues) - 1)
    if most <= 0:
        return 0
    if criterion == "ratio":
        # Ahn and Horenstein (2013): the count after which the eigenvalues fall most steeply.
        return 1 + int(np.argmax(eigenvalues[:most] / eigenvalues[1 : most + 1]))
    # Bai and Ng (2002): the log of the unexplained variance, plus a penalty for each factor.
    rate = (units + periods) / (units * periods)
    shorter = min(units, periods)
    penalty = {
        "ic1": -rate * np.log(rate),
        "ic2": rate * np.log(shorter),
        "ic3": np.log(shorter) / shorter,
    }[criterion]
    unexplained = np.cumsum(eigenvalues[::-1])[::-1][: most + 1]
    return int(np.argmin(np.log(unexplained) + penalty * np.arange(most + 1)))


def find_factors(
    panels: np.ndarray, observed: np.ndarray | None, most: int, choose: Callable[[np.ndarray], int]
) -> Components:
    """The factors, of which ``choose`` picks up to ``most`` from the eigenvalues."""
    found = principal_components(panels, most)
    count = choose(found.eigenvalues)
    if observed is None:
        return Components(found.eigenvalues, found.factors[:, :count])
    # Empty holes add noise that can hide a weak factor, so count again once they are filled.
    for _ in range(_RECOUNTS):
        found = fill_holes(panels, observed, count)[1]
        count = choose(found.eigenvalues)
        if count == found.count:
            break
    return found


def fill_holes(
    panels: np.ndarray, observed: np.ndarray, count: int
) -> tuple[np.ndarray, Components]:
    """Fill each hole with its fit from the unit's mean and ``count`` factors, until that settles.

    This is the EM algorithm of Stock and Watson (2002), for series centred on their observed means.
    """
    period, unit = np.nonzero(~observed)
    periods, units = observed.shape
    fills = np.zeros((len(panels), len(unit)))
    means = np.zeros((len(panels), units))
    centred = panels.copy()
    limit = _EM_TOLERANCE * np.vdot(panels, panels)
    for _ in range(_EM_ITERATIONS):
        found = principal_components(centred, count)
        loadings = found.factors.T @ centred
        fitted = np.einsum("hr,vrh->vh", found.factors[period], loadings[:, :, unit])
        fitted += means[:, unit]
        change = np.sum((fitted - fills) ** 2)
        fills = fitted
        means = np.array([np.bincount(unit, values, units) for values in fills]) / periods
        np.subtract(panels, means[:, None], out=centred)
        centred[:, period, unit] += fills
        if change <= limit:
            break
    centred += means[:, None]
    return centred, Components(found.eigenvalues, found.factors, bool(change <= limit))


def standardize_periods(panels: np.ndarray, observed: np.ndarray | None) -> np.ndarray:
    """Each variable with mean 0 and variance 1 across units in every period; 0 if it is flat."""
    counts = panels.shape[2] if observed is None else observed.sum(axis=1)[:, None]
    centred = panels - panels.sum(axis=2, keepdims=True) / counts
    if observed is not None:
        centred *= observed
    before, after = (np.einsum("vtn,vtn->vt", part, part)[..., None] for part in (panels, centred))
    centred *= inverse_norms(np.where(after > 1e-20 * before, after, 0.0) / counts)
    return centred


class FactorProjection:
    """Each unit's regression on the ``factors``, over the periods in which it is observed."""

    def __init__(self, factors: np.ndarray, observed: np.ndarray | None) -> None:
        self.factors = factors
        self._partial = np.empty(0, dtype=np.intp)
        if observed is not None and factors.size:
            self._partial = np.flatnonzero(~observed.all(axis=0))
            seen = observed[:, self._partial].T[:, :, None]
            # A unit's series lost its mean over its own periods, so its factors must too.
            shift = (seen * factors).sum(axis=1) / seen.sum(axis=1) - factors.mean(axis=0)
            self._own = seen * (factors - shift[:, None])
            grams = self._own.transpose(0, 2, 1) @ self._own
            self._inverses = np.linalg.pinv(grams, 1e-10, hermitian=True)

    def loadings(self, panel: np.ndarray) -> np.ndarray:
        """Factors by units, for one variable."""
        loadings = self.factors.T @ panel
        if len(self._partial):
            cross = np.einsum("ntr,tn->nr", self._own, panel[:, self._partial])
            loadings[:, self._partial] = np.einsum("nrs,ns->rn", self._inverses, cross)
        return loadings

    def remove(self, panel: np.ndarray) -> np.ndarray:
        """What the factors leave of one variable."""
        loadings = self.loadings(panel)
        fitted = np.dot(self.factors, loadings)  # for one factor, @ takes three times as long
        if len(self._partial):
            own_loadings = loadings[:, self._partial]
            fitted[:, self._partial] = np.einsum("ntr,rn->tn", self._own, own_loadings)
        return np.subtract(panel, fitted, out=fitted)
