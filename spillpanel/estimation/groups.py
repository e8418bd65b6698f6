"""Sums and means by group."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spillpanel.threads import in_threads, is_sharing

# Work on this many rows at a time stays in the processor's cache, however large the panel.
_CHUNK = 16_384


def chunks(size: int) -> Iterator[slice]:
    return (slice(start, min(start + _CHUNK, size)) for start in range(0, size, _CHUNK))


@dataclass(frozen=True, eq=False)
class Groups:
    """A code from 0 to ``size`` - 1 for each row. ``name`` is what a summary calls the groups."""

    codes: np.ndarray
    size: int
    name: str = ""

    @classmethod
    def of(cls, codes: np.ndarray, name: str = "") -> Groups:
        """The groups of any codes from 0 up, with or without holes."""
        return cls(*compact(codes, int(codes.max()) + 1), name)

    def sums(self, values: np.ndarray, times: np.ndarray | None = None) -> np.ndarray:
        """Each variable's sum in each group, after its rows are multiplied by ``times``."""
        if self.are_rows:
            return values.astype(float) if times is None else values * times
        if not self.cycles:
            return group_sums(values, self.codes, self.size, times)
        table = self.table(values)
        if times is None:
            return table.sum(axis=1)
        factors = self.table(times)
        sums = np.empty((len(values), self.size))
        in_threads(
            lambda own: np.einsum("ktn,tn->kn", table[..., own], factors[:, own], out=sums[:, own]),
            chunks(self.size),
        )
        return sums

    def table(self, values: np.ndarray) -> np.ndarray:
        """Where the codes run in `cycles`, the rows' ``values`` as rounds by groups."""
        return values.reshape(*values.shape[:-1], -1, self.size)

    def subtract(self, values: np.ndarray, by_group: np.ndarray) -> None:
        """Subtract each row's group value, in place."""
        for variable, group_values in zip(values, by_group, strict=True):
            if self.cycles:
                self.table(variable)[:] -= group_values
            else:
                variable -= group_values.take(self.codes)

    def combine(self, values: np.ndarray, by_group: np.ndarray) -> np.ndarray:
        """Each row's sum of the variables times its own group's coefficients."""

        def on(rows: slice) -> np.ndarray:
            return np.einsum("kn,kn->n", values[:, rows], by_group.take(self.codes[rows], axis=1))

        return np.concatenate(in_threads(on, chunks(len(self.codes))))

    def around(self, finer: Groups) -> np.ndarray | None:
        """The group that holds each of the ``finer`` ones; None if one of those lies in two."""
        owners = np.empty(finer.size, dtype=np.intp)
        owners[finer.codes] = self.codes
        return owners if np.array_equal(owners.take(finer.codes), self.codes) else None

    def __and__(self, other: Groups) -> Groups:
        """A group for each pair that occurs."""
        return Groups(*compact(self.codes * other.size + other.codes, self.size * other.size))

    @property
    def are_rows(self) -> bool:
        """Whether each row is a group of its own, in order."""
        return self.size == len(self.codes) and self.cycles

    @cached_property
    def cycles(self) -> bool:
        """Whether the codes run 0, 1, 2, ... again and again, as a balanced panel's units do."""
        if self.size < 2 or len(self.codes) % self.size or self.codes[1] != 1:
            return False
        return bool((self.table(self.codes) == np.arange(self.size)).all())


def group_sums(
    values: np.ndarray, codes: np.ndarray, size: int, times: np.ndarray | None = None
) -> np.ndarray:
    """`Groups.sums` for bare codes."""
    sums = np.empty((len(values), size))

    def add_up(at: int) -> None:
        sums[at] = np.bincount(codes, values[at] if times is None else values[at] * times, size)

    in_threads(add_up, range(len(values)))
    return sums


def demean(values: np.ndarray, codes: np.ndarray, weights: np.ndarray | None = None) -> None:
    """Subtract group means, in place."""
    totals = np.bincount(codes, weights)
    groups = Groups(codes, len(totals))
    groups.subtract(values, groups.sums(values, weights) / np.where(totals > 0, totals, 1))


def varies_within(values: np.ndarray, codes: np.ndarray) -> bool:
    """Whether some group has two different ``values``."""
    last = np.empty(int(codes.max()) + 1)
    last[codes] = values
    return not np.array_equal(last.take(codes), values)


def sums_of_squares(values: np.ndarray) -> np.ndarray:
    return np.array(in_threads(lambda variable: np.dot(variable, variable), values), dtype=float)


def cross_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """``left @ right.T``, for two sets of variables on the same rows."""
    if not is_sharing():
        return left @ right.T

    def on(chunk: slice) -> np.ndarray:
        own = left[:, chunk].copy()
        return np.dot(own, (own if right is left else right[:, chunk]).T)

    return sum(in_threads(on, chunks(left.shape[1])), np.zeros((len(left), len(right))))


def compact(codes: np.ndarray, size: int) -> tuple[np.ndarray, int]:
    """Codes below ``size`` renumbered from 0 without holes, and how many there are."""
    if size > 32 * len(codes):
        distinct, renumbered = np.unique(codes, return_inverse=True)
        return renumbered, len(distinct)
    seen = np.zeros(size, dtype=bool)
    seen[codes] = True
    count = int(np.count_nonzero(seen))
    return (codes if count == size else (np.cumsum(seen) - 1).take(codes)), count


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """``arange(start, start + length)`` for each pair, joined."""
    ends = np.cumsum(lengths)
    return np.repeat(starts - ends + lengths, lengths) + np.arange(ends[-1])
