"""Sums and means by group."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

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
        if self._cycles:
            table = values.reshape(len(values), -1, self.size)
            if times is None:
                return table.sum(axis=1)
            return _by_pieces("ktn,tn->kn", table, times.reshape(-1, self.size), len(values))
        return group_sums(values, self.codes, self.size, times)

    def subtract(self, values: np.ndarray, by_group: np.ndarray) -> None:
        """Subtract each row's group value, in place."""
        for variable, group_values in zip(values, by_group, strict=True):
            if self._cycles:
                variable.reshape(-1, self.size)[:] -= group_values
            else:
                variable -= group_values.take(self.codes)

    def combine(self, values: np.ndarray, by_group: np.ndarray) -> np.ndarray:
        """Each row's sum of the variables times its own group's coefficients."""
        if self._cycles:
            table = values.reshape(len(values), -1, self.size)
            return _by_pieces("ktn,kn->tn", table, by_group, table.shape[1]).ravel()
        total = np.zeros(len(self.codes))
        for variable, coefficients in zip(values, by_group, strict=True):
            total += variable * coefficients.take(self.codes)
        return total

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
        return self.size == len(self.codes) and self._cycles

    @cached_property
    def _cycles(self) -> bool:
        """Whether the codes run 0, 1, 2, ... again and again, as a balanced panel's units do."""
        if self.size < 2 or len(self.codes) % self.size or self.codes[1] != 1:
            return False
        return bool((self.codes.reshape(-1, self.size) == np.arange(self.size)).all())


def _by_pieces(rule: str, table: np.ndarray, other: np.ndarray, count: int) -> np.ndarray:
    """``einsum``, for a few groups at a time. They are the last axis, and stay in the cache."""
    result = np.empty((count, table.shape[-1]))
    for part in chunks(table.shape[-1]):
        np.einsum(rule, table[..., part], other[:, part], out=result[:, part])
    return result


def group_sums(
    values: np.ndarray, codes: np.ndarray, size: int, times: np.ndarray | None = None
) -> np.ndarray:
    """`Groups.sums` for bare codes."""
    sums = np.empty((len(values), size))
    for variable, out in zip(values, sums, strict=True):
        out[:] = np.bincount(codes, variable if times is None else variable * times, size)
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
    return (values[:, None, :] @ values[:, :, None]).ravel()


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
