"""One period's link weights W, and the algebra of ``I - cW`` by a route that suits them."""

from collections.abc import Iterator
from enum import Enum
from functools import cached_property
from weakref import WeakValueDictionary

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import bicgstab, lgmres

from spillpanel.errors import SpillpanelError
from spillpanel.estimation.sparse_traces import factor, log_det_and_trace
from spillpanel.estimation.stability import spectral_radius

MOST_EIGENVALUES = 500
MOST_EXACT = 3500
_MOST_FACTORED = 20_000
_SIGN_VECTORS = 32
_COLUMNS_AT_ONCE = 256
# The search stays this far inside the range in which I - cW has an inverse.
_MARGIN = 1e-7
# With no cycle of links, any coefficient is stable, and the search needs some limit.
_WIDEST = 50.0


class Route(Enum):
    DENSE = "dense"
    FACTORED = "sparse LU"
    ITERATED = "iteration"


class Weights:
    """``matrix`` has a row for each target, and a zero diagonal."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.matrix = matrix
        self.size = matrix.shape[0]
        self.row_sums = matrix.sum(axis=1)
        self.stochastic = bool(np.abs(self.row_sums - 1).max() < 1e-10)
        self._solvers: WeakValueDictionary[float, Solver] = WeakValueDictionary()

    def equals(self, other: "Weights") -> bool:
        if self.size != other.size or self.matrix.nnz != other.matrix.nnz:
            return False
        return bool(np.abs((self.matrix - other.matrix).data).max(initial=0) <= 1e-14)

    @cached_property
    def route(self) -> Route:
        """Factors stay sparse if the units can be ordered so that links are short, as on a map."""
        if MOST_EIGENVALUES < self.size <= _MOST_FACTORED:
            both = sparse.csr_array(self.matrix + self.matrix.T)
            place = np.argsort(reverse_cuthill_mckee(both, symmetric_mode=True))
            links = both.tocoo()
            if np.abs(place[links.row] - place[links.col]).max(initial=0) <= 10 * self.size**0.5:
                return Route.FACTORED
        return Route.DENSE if self.size <= MOST_EXACT else Route.ITERATED

    @cached_property
    def eigenvalues(self) -> np.ndarray | None:
        return linalg.eigvals(self.matrix.toarray()) if self.size <= MOST_EIGENVALUES else None

    @cached_property
    def radius(self) -> float:
        least = float(self.row_sums.max()) / _WIDEST or 1.0
        if self.eigenvalues is not None:
            return max(float(np.abs(self.eigenvalues).max()), least)
        if np.abs(self.row_sums[self.row_sums > 0] - 1).max(initial=0) < 1e-10:
            return 1.0
        return max(spectral_radius(self.matrix.dot, self.size).value, least)

    @cached_property
    def bounds(self) -> tuple[float, float]:
        """The reciprocals of the extreme real eigenvalues, or else of the radius."""
        lowest = -self.radius
        if self.eigenvalues is not None:
            real = self.eigenvalues.real[np.abs(self.eigenvalues.imag) < 1e-8 * self.radius]
            if real.min(initial=0) < -1e-6 * self.radius:
                lowest = float(real.min())
        return (1 - _MARGIN) / lowest, (1 - _MARGIN) / self.radius

    def filter(self, coefficient: float) -> sparse.csr_array:
        return sparse.csr_array(sparse.eye_array(self.size) - coefficient * self.matrix)

    def solver(self, coefficient: float) -> "Solver":
        """That of the `filter`. A fit and its checks share it, and it ends with them."""
        solver = self._solvers.get(coefficient)
        if solver is None:
            solver = Solver(self.filter(coefficient), self.route)
            self._solvers[coefficient] = solver
        return solver

    def log_det_and_slope(self, coefficient: float) -> tuple[float, float]:
        """``ln|I - cW|`` and its derivative in c, by sparse factors."""
        filtered = sparse.eye_array(self.size, format="csc") - coefficient * self._reordered
        return log_det_and_trace(filtered, -self._reordered, ordered=True)

    @cached_property
    def _reordered(self) -> sparse.csc_array:
        """The matrix in an order of elimination, which is the same for every coefficient."""
        order = np.argsort(factor(self.filter(0.5 / self.radius), 0.0).perm_c)
        return sparse.csc_array(self.matrix[order][:, order])


class Solver:
    """Multiplies columns by the inverse of a sparse ``matrix``, or of its transpose."""

    def __init__(self, matrix: sparse.csr_array, route: Route) -> None:
        self._matrix = matrix
        self._route = route
        if route is Route.DENSE:
            self._factors = linalg.lu_factor(matrix.toarray(), overwrite_a=True, check_finite=False)
        elif route is Route.FACTORED:
            self._factors = factor(matrix, 0.01)

    def __call__(self, columns: np.ndarray, transposed: bool = False) -> np.ndarray:
        if self._route is Route.DENSE:
            return linalg.lu_solve(self._factors, columns, int(transposed), check_finite=False)
        if self._route is Route.FACTORED:
            return self._factors.solve(columns, "T" if transposed else "N")
        matrix = self._matrix.T if transposed else self._matrix
        solved = np.empty(columns.shape, order="F")
        for at, column in enumerate(columns.T):
            solved[:, at] = _iterate(matrix, np.ascontiguousarray(column))
        return solved


def _iterate(matrix: sparse.sparray, column: np.ndarray) -> np.ndarray:
    size = np.linalg.norm(column) or 1.0
    for method in (bicgstab, lgmres):
        solved, failed = method(matrix, column / size, rtol=1e-10, atol=0.0, maxiter=1000)
        if not failed:
            return size * solved
    raise SpillpanelError(
        "A spatial coefficient is so near the edge of its stable range that the network's "
        "equations cannot be solved. Add effects='both' or factors= for shocks that all units "
        "share."
    )


def probes(size: int, quick: bool = False) -> Iterator[np.ndarray]:
    """Batches of columns v whose sum of ``v'Av`` is the trace of A, or else estimates it."""
    if size > (MOST_EIGENVALUES if quick else MOST_EXACT):
        yield sign_vectors(size) / np.sqrt(_SIGN_VECTORS)
        return
    for start in range(0, size, _COLUMNS_AT_ONCE):
        yield np.eye(size, min(_COLUMNS_AT_ONCE, size - start), -start)


def sign_vectors(size: int, count: int = _SIGN_VECTORS) -> np.ndarray:
    """They are fixed, so that a fit gives the same figures every time."""
    return np.random.default_rng(0).integers(2, size=(size, count)) * 2.0 - 1.0
