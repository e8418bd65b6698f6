"""Least squares on any number of sets of fixed effects, without dummies."""

from collections.abc import Sequence
from functools import cached_property
from itertools import permutations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, cg

from spillpanel.errors import SpillpanelError
from spillpanel.estimation.groups import Groups, sums_of_squares

# What is left of a variable is rounding error below these shares of its size.
SHARE_OF_LEVEL = 1e-13
_SHARE_OF_SPREAD = 1e-8


class Absorbed:
    """An effect for each group of each of the ``factors``, and with ``constant`` the mean."""

    mixes_rows = False

    def __init__(
        self, factors: Sequence[Groups], weights: np.ndarray | None = None, constant: bool = True
    ) -> None:
        self.factors = list(factors)
        self.weights = weights
        self.constant = constant or bool(factors)
        # The largest factor is swept out exactly, which leaves the least to iterate on.
        self._order = sorted(factors, key=lambda groups: -groups.size)
        self._totals = [np.bincount(groups.codes, weights, groups.size) for groups in self._order]

    def remove(self, values: np.ndarray) -> np.ndarray:
        """Take the effects out and weigh the rows, in place. What they absorb becomes 0."""
        rounding = SHARE_OF_LEVEL**2 * sums_of_squares(values)
        if self.constant and len(values):
            self._recentre(values)
        if self.factors:
            rounding += _SHARE_OF_SPREAD**2 * sums_of_squares(values)
        if self._one_sweep_suffices:
            self._sweep(values, len(self.factors))
        else:
            for variable in values:
                variable[:] = self.fit(variable)[1]
        values[sums_of_squares(values) <= rounding] = 0.0
        if self.weights is not None:
            values *= np.sqrt(self.weights)
        return values

    def on_rows(self, values: np.ndarray) -> np.ndarray:
        """The entries of the rows that `remove` returns: all of them."""
        return values

    def fit(self, variable: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """One variable's effects for each factor, which are one solution of many, and the rest."""
        rest = variable[None].copy()
        if self._one_sweep_suffices:
            effects = self._sweep(rest, len(self.factors))
        else:
            others = self._iterate(rest.copy())
            for groups, found in zip(self._order[1:], others, strict=True):
                groups.subtract(rest, found[None])
            effects = [*self._sweep(rest, 1), *others]
        return [effects[self._order.index(groups)].ravel() for groups in self.factors], rest[0]

    def _recentre(self, values: np.ndarray) -> None:
        values -= np.average(values, axis=1, weights=self.weights)[:, None]

    def _sweep(self, values: np.ndarray, count: int) -> list[np.ndarray]:
        """Subtract the means of the first ``count`` factors in turn, and return them."""
        means = []
        for groups, totals in zip(self._order[:count], self._totals, strict=False):
            means.append(groups.sums(values, self.weights) / totals)
            groups.subtract(values, means[-1])
        return means

    @cached_property
    def _one_sweep_suffices(self) -> bool:
        """True of a balanced panel: one round of demeaning leaves nothing of arbitrary effects."""
        if len(self.factors) < 2:
            return True
        rng = np.random.default_rng(0)
        probe = sum(rng.random(groups.size).take(groups.codes) for groups in self._order[1:])
        values = np.atleast_2d(probe)
        self._sweep(values, len(self.factors))
        return bool(np.abs(values).max() < 1e-11)

    def _iterate(self, values: np.ndarray) -> list[np.ndarray]:
        """The later factors' effects, by conjugate gradients with the first factor swept out."""
        others = self._order[1:]
        totals = np.concatenate(self._totals[1:])
        shape = len(totals), len(totals)
        # Twice, or the rounding error of a large mean would make the equations inconsistent.
        self._sweep(values, 1)
        self._sweep(values, 1)
        solution, failed = cg(
            self._normal_matrix,
            np.concatenate([groups.sums(values, self.weights)[0] for groups in others]),
            rtol=1e-12,
            atol=1e-13 * float(np.linalg.norm(values)),
            maxiter=max(20 * len(totals), 1000),
            M=LinearOperator(shape, lambda joined: joined / totals, dtype=float),
        )
        if failed:
            raise SpillpanelError(
                "The fixed effects did not converge, because few rows tie their levels together. "
                "Use fewer or coarser effects."
            )
        return np.split(solution, np.cumsum([groups.size for groups in others])[:-1])

    @cached_property
    def _normal_matrix(self) -> LinearOperator:
        """``D'MD`` for the later factors' dummies ``D``, where ``M`` sweeps out the first."""
        first, *others = self._order
        totals = np.concatenate(self._totals[1:])
        starts = np.cumsum([0, *(groups.size for groups in others)])
        levels = [groups.codes + start for groups, start in zip(others, starts, strict=False)]
        shape = len(totals), len(totals)
        ties = self._meetings([(first.codes, codes) for codes in levels], (first.size, len(totals)))
        back = ties.T
        among = self._meetings(list(permutations(levels, 2)), shape) if len(levels) > 1 else None

        def product(joined: np.ndarray) -> np.ndarray:
            own = totals * joined - back @ (ties @ joined / self._totals[0])
            return own if among is None else own + among @ joined

        return LinearOperator(shape, product, dtype=float)

    def _meetings(
        self, pairs: list[tuple[np.ndarray, ...]], shape: tuple[int, int]
    ) -> sparse.coo_array:
        """The weight with which each pair of levels meets, left unsorted: products do not mind."""
        rows, columns = map(np.concatenate, zip(*pairs, strict=True))
        weights = np.ones(len(rows)) if self.weights is None else np.tile(self.weights, len(pairs))
        return sparse.coo_array((weights, (rows, columns)), shape=shape)


def connected_sets(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each level of two factors, the set of levels that rows tie it to.

    Within a set, a constant can move from one factor's effects to the other's.
    """
    split = int(first.max()) + 1
    size = split + int(second.max()) + 1
    ties = sparse.csr_matrix((np.ones(len(first)), (first, split + second)), shape=(size, size))
    sets = connected_components(ties, directed=False)[1]
    return sets[:split], sets[split:]
