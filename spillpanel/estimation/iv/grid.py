"""Moment conditions on a grid of rows by units, where each row has a few columns of its own.

Nothing here holds a value for every column and unit, so memory does not grow with the instruments.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from spillpanel.estimation.groups import Groups, group_sums
from spillpanel.estimation.iv.solver import LinearFit, Moments
from spillpanel.estimation.linear import inverse_norms, whitener

# This many units' columns and scores stay in the processor's cache.
_UNITS_AT_ONCE = 4096


class Piece(NamedTuple):
    """Some columns' ``values`` in one row, by units; often a view of a variable's grid."""

    values: np.ndarray
    position: np.ndarray


@dataclass(frozen=True)
class GridColumns:
    """A matrix as the pieces of each row, times ``scale``: 0 for an absent row, else its weight."""

    rows: Sequence[Sequence[Piece]]
    count: int
    scale: np.ndarray

    def __len__(self) -> int:
        return self.count

    @cached_property
    def positions(self) -> list[np.ndarray]:
        none = np.empty(0, dtype=np.intp)
        return [np.concatenate([none, *(piece.position for piece in row)]) for row in self.rows]

    def chunks(self) -> Iterator[slice]:
        size = self.scale.shape[1]
        return (slice(at, min(at + _UNITS_AT_ONCE, size)) for at in range(0, size, _UNITS_AT_ONCE))

    def at(self, row: int, units: slice, factor: np.ndarray | None = None) -> np.ndarray:
        """A row's columns for some units, in the order of its `positions`, times any ``factor``."""
        scale = self.scale[row, units] if factor is None else self.scale[row, units] * factor
        values = np.empty((len(self.positions[row]), len(scale)))
        start = 0
        for piece in self.rows[row]:
            stop = start + len(piece.position)
            np.multiply(piece.values[:, units], scale, out=values[start:stop])
            start = stop
        return values

    def blocks(self) -> Iterator[tuple[int, slice, np.ndarray, np.ndarray]]:
        """Every row, units, values and positions."""
        for units in self.chunks():
            for row, position in enumerate(self.positions):
                yield row, units, self.at(row, units), position

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        """One combination of the columns, as rows by units."""
        product = np.empty(self.scale.shape)
        for row, units, values, position in self.blocks():
            product[row, units] = coefficients[position] @ values
        return product

    def cross(self, values_at: Callable[[int, slice], np.ndarray]) -> np.ndarray:
        """``Z'V``, where ``values_at(row, units)`` gives the variables by units."""
        product = np.zeros((self.count, len(values_at(0, slice(1)))))
        for row, units, values, position in self.blocks():
            product[position] += values @ values_at(row, units).T
        return product

    def cross_columns(self, other: GridColumns, by_unit: np.ndarray | None = None) -> np.ndarray:
        """``Z'X``, with each unit's part multiplied by ``by_unit``."""
        product = np.zeros((self.count, other.count))
        for row, units, values, position in self.blocks():
            theirs = other.at(row, units, None if by_unit is None else by_unit[units])
            product[np.ix_(position, other.positions[row])] += values @ theirs.T
        return product

    def gram(self, ties: np.ndarray) -> np.ndarray:
        """The sum over the units of ``Z'HZ``, for a symmetric matrix ``ties`` of rows by rows."""
        half = np.zeros((self.count, self.count))
        pairs = np.argwhere(np.abs(np.triu(ties)) > 1e-12).tolist()
        for units in self.chunks():
            values = [self.at(row, units) for row in range(len(self.rows))]
            for row, other in pairs:
                weight = ties[row, other] / (2 if row == other else 1)
                cells = np.ix_(self.positions[row], self.positions[other])
                half[cells] += weight * (values[row] @ values[other].T)
        return half + half.T

    def unit_sums(
        self, residuals: np.ndarray, mix: np.ndarray | None = None
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """By chunks of units, each one's sum of the columns, or their ``mix``, times residuals."""
        for units in self.chunks():
            sums = np.zeros((self.count if mix is None else len(mix), units.stop - units.start))
            for row, position in enumerate(self.positions):
                values = self.at(row, units, residuals[row, units])
                if mix is not None:
                    sums += mix[:, position] @ values
                    continue
                # In place, which takes half the time of adding through an index array.
                for column, part in zip(position, values, strict=True):
                    sums[column] += part
            yield units, sums

    def sums(self, residuals: np.ndarray, groups: Groups, mix: np.ndarray | None) -> np.ndarray:
        """`unit_sums`, or their combinations ``mix``, for ``groups`` of the units."""
        totals = np.zeros((self.count if mix is None else len(mix), groups.size))
        for units, sums in self.unit_sums(residuals, mix):
            if groups.size == len(groups.codes):
                totals[:, groups.codes[units]] = sums
            else:
                totals += group_sums(sums, groups.codes[units], groups.size)
        return totals


class GridScores(NamedTuple):
    """As `Scores`, for groups of whole units."""

    instruments: GridColumns
    residuals: np.ndarray

    def __call__(self, groups: Groups, mix: np.ndarray | None = None) -> np.ndarray:
        return self.instruments.sums(self.residuals, groups, mix)


class GridMoments(Moments):
    """The solver's conditions for such columns. The first step's weight is ``(Z'HZ)^+``."""

    regressors: Any
    instruments: Any

    def __init__(
        self,
        outcome: np.ndarray,
        regressors: GridColumns,
        instruments: GridColumns,
        ties: np.ndarray,
    ) -> None:
        self.outcome = outcome
        self.regressors = regressors
        self.instruments = instruments
        self.gram = instruments.gram(ties)
        self._raw_loadings = instruments.cross_columns(regressors)
        self._raw_target = instruments.cross(lambda row, units: outcome[None, row, units])[:, 0]
        self._rest_on(np.ones(instruments.count, dtype=bool))
        self._scale = inverse_norms(np.sum(self.loadings**2, axis=0))

    def without(self, dropped: np.ndarray) -> GridMoments:
        """The same conditions, less the marked instruments."""
        other = copy.copy(self)
        other._rest_on(~dropped)
        return other

    def weight(self, moment_cov: np.ndarray) -> np.ndarray:
        """The root of the generalised inverse, which has fewer rows if the matrix is singular."""
        used = self.root.any(axis=0)
        return whitener(moment_cov * np.outer(used, used)) @ self.gram @ self.root.T

    def moment_cov(self, fit: LinearFit, groups: Groups) -> np.ndarray:
        if groups.size < len(groups.codes):
            return super().moment_cov(fit, groups)
        total = np.zeros(self.gram.shape)
        for _, sums in self.instruments.unit_sums(fit.residuals):
            total += sums @ sums.T
        return total

    def _rest_on(self, kept: np.ndarray) -> None:
        kept = kept & (np.diag(self.gram) > 0)
        self.root = whitener(self.gram * np.outer(kept, kept))
        self.rank = len(self.root)
        self.spare = self.rank - self.regressors.count
        self.loadings = self.root @ self._raw_loadings
        self._target = self.root @ self._raw_target

    def _scores_at(self, params: np.ndarray) -> Any:
        residuals = self.regressors.times(-params)
        residuals += self.outcome
        return GridScores(self.instruments, residuals)

    def _weight_slopes(self, fit: LinearFit, direction: np.ndarray, groups: Groups) -> np.ndarray:
        residuals = fit.residuals
        along = self.instruments.times(direction)
        own = groups.sums(np.einsum("rn,rn->n", along, residuals)[None])[0].take(groups.codes)
        by_unit = self.regressors.sums(along, groups, None).take(groups.codes, axis=1)
        through_scores = self.instruments.cross(
            lambda row, units: by_unit[:, units] * residuals[row, units]
        )
        return self.instruments.cross_columns(self.regressors, own) + through_scores
