"""One period's link weights, as an operator that never needs a dense matrix."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy import sparse

from spillpanel.data.limits import check_entries

# Weight that survives the subtraction in "my group but me" by less than this is rounding.
_CANCELLATION = 1e-11
# A product reads its table in no order, so it is fast only while that fits the processor's cache.
_ENTRIES_PER_PASS = 200_000
_Period = TypeVar("_Period")


@dataclass(frozen=True)
class Links:
    """The targets-by-sources weights ``direct + members @ pools``.

    The second part holds links through shared groups in memory proportional to the units.
    The form is closed under products, so two-hop networks keep that saving.
    """

    direct: sparse.csr_array
    members: sparse.csr_array | None = None
    pools: sparse.csr_array | None = None
    unit_weights: bool = False

    @classmethod
    def from_groups(cls, unit: np.ndarray, group: np.ndarray, size: int) -> Links:
        ones = np.ones(len(unit))
        members = sparse.csr_array((ones, (unit, group)), shape=(size, int(group.max()) + 1))
        oneself = sparse.csr_array((-ones, (unit, unit)), shape=(size, size))
        return cls(oneself, members, members.T.tocsr(), unit_weights=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.direct.shape

    def dot(self, values: np.ndarray) -> np.ndarray:
        product = self.direct @ values
        if self.members is not None and self.pools is not None:
            product += self.members @ (self.pools @ values)
        return product

    def dot_transposed(self, values: np.ndarray) -> np.ndarray:
        """``transposed().dot(values)``, without sorting the links anew."""
        product = self.direct.T @ values
        if self.members is not None and self.pools is not None:
            product += self.pools.T @ (self.members.T @ values)
        return product

    def weight_from(self, sources: np.ndarray | None = None) -> np.ndarray:
        """Each target's weight from the marked sources (all by default); exactly 0 if none."""
        marks = np.ones(self.shape[1]) if sources is None else sources.astype(float)
        weight = self.direct @ marks
        if self.members is not None and self.pools is not None:
            pooled = self.members @ (self.pools @ marks)
            weight += pooled
            weight[weight <= _CANCELLATION * pooled] = 0.0
        return weight

    def degree(self) -> np.ndarray:
        """Each target's number of sources; NaN where counting would mean listing them."""
        if self.members is None:
            return np.diff(self.direct.indptr).astype(float)
        return self.weight_from() if self.unit_weights else np.full(self.shape[0], np.nan)

    def transposed(self) -> Links:
        if self.members is None or self.pools is None:
            return Links(self.direct.T.tocsr())
        parts = (self.direct.T.tocsr(), self.pools.T.tocsr(), self.members.T.tocsr())
        return Links(*parts, self.unit_weights)

    def scaled(self, by_target: np.ndarray) -> Links:
        members = None if self.members is None else _scale_rows(self.members, by_target)
        return Links(_scale_rows(self.direct, by_target), members, self.pools)

    def normalized(self) -> Links:
        total = self.weight_from()
        return self.scaled(np.divide(1.0, total, out=np.zeros_like(total), where=total > 0))

    def placed(self, targets: np.ndarray, sources: np.ndarray, shape: tuple[int, int]) -> Links:
        """Move each row and column to a new position; position -1 drops it."""
        direct = _place(self.direct, targets, sources, shape)
        if self.members is None or self.pools is None:
            return Links(direct)
        groups = np.arange(self.pools.shape[0])
        members = _place(self.members, targets, groups, (shape[0], len(groups)))
        pools = _place(self.pools, groups, sources, (len(groups), shape[1]))
        return Links(direct, members, pools, self.unit_weights)

    def diagonal(self) -> np.ndarray:
        own = self.direct.diagonal()
        if self.members is not None and self.pools is not None:
            pooled = self.members.multiply(self.pools.T).sum(axis=1)
            own = np.where(own + pooled <= _CANCELLATION * pooled, 0.0, own + pooled)
        return own

    def minus_diagonal(self, own: np.ndarray) -> Links:
        at = np.flatnonzero(own)
        direct = self.direct - sparse.csr_array((own[at], (at, at)), shape=self.shape)
        return Links(direct, self.members, self.pools, self.unit_weights)

    def matrix(self) -> sparse.csr_array:
        """Every link, listed. For group links this is as large as the groups squared."""
        if self.members is None or self.pools is None:
            return self.direct.copy()
        pairs = np.diff(self.pools.indptr).take(self.members.indices).sum(dtype=float)
        remedy = "Use the network as it is: groups need no list of their links."
        check_entries("Listing these links", min(pairs, self.shape[0] * self.shape[1]), remedy)
        pooled = self.members @ self.pools
        weights = self.direct + pooled
        return sparse.csr_array(weights.multiply(weights > _CANCELLATION * pooled))

    def __matmul__(self, other: Links) -> Links:
        paths = np.diff(other.direct.indptr).take(self.direct.indices).sum(dtype=float)
        remedy = "Nest the terms instead, as in netmean(netmean(x, b), a)."
        check_entries("The product a @ b", min(paths, self.shape[0] * other.shape[1]), remedy)
        members = []
        pools = []
        if self.members is not None:
            reached = self.pools @ other.direct
            if other.members is not None:
                reached = reached + (self.pools @ other.members) @ other.pools
            members.append(self.members)
            pools.append(reached)
        if other.members is not None:
            members.append(self.direct @ other.members)
            pools.append(other.pools)
        direct = self.direct @ other.direct
        if not members:
            return Links(direct)
        stacked = sparse.hstack(members, format="csr"), sparse.vstack(pools, format="csr")
        return Links(direct, *map(sparse.csr_array, stacked))


def in_batches(
    periods: list[_Period], entries_each: int, changing: bool
) -> Iterator[list[_Period]]:
    """The periods that one pass over the links serves: just one, if those are ``changing``."""
    size = 1 if changing else max(_ENTRIES_PER_PASS // entries_each, 1)
    return (periods[start : start + size] for start in range(0, len(periods), size))


def _scale_rows(matrix: sparse.csr_array, scale: np.ndarray) -> sparse.csr_array:
    data = matrix.data * np.repeat(scale, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def _place(
    matrix: sparse.csr_array, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> sparse.csr_array:
    if not np.array_equal(columns, np.arange(shape[1])):
        indices = columns.astype(matrix.indices.dtype).take(matrix.indices)
        data = matrix.data
        indptr = matrix.indptr
        if columns.min(initial=0) < 0:
            kept = indices >= 0
            indptr = np.append(0, np.cumsum(kept)).take(indptr)
            data = data[kept]
            indices = indices[kept]
        matrix = sparse.csr_array((data, indices, indptr), shape=(len(rows), shape[1]))
    if np.array_equal(rows, np.arange(shape[0])):
        return matrix
    kept_rows = np.flatnonzero(rows >= 0)
    if len(kept_rows) < len(rows) or (np.diff(rows) < 0).any():
        kept_rows = kept_rows[np.argsort(rows[kept_rows])]
        matrix = matrix[kept_rows]
    lengths = np.zeros(shape[0] + 1, dtype=matrix.indptr.dtype)
    lengths[rows[kept_rows] + 1] = np.diff(matrix.indptr)
    indptr = np.cumsum(lengths, dtype=lengths.dtype)
    return sparse.csr_array((matrix.data, matrix.indices, indptr), shape=shape)
