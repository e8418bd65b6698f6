"""Sums and means by group."""

from __future__ import annotations

import numpy as np


def group_sums(values: np.ndarray, codes: np.ndarray, size: int) -> np.ndarray:
    """Each variable's sum in each of ``size`` groups."""
    sums = np.empty((len(values), size))
    for variable, out in zip(values, sums, strict=True):
        out[:] = np.bincount(codes, variable, size)
    return sums


def coarsen(by_unit: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
    """Units' values summed over the ``groups`` that errors are clustered on, if there are any."""
    return by_unit if groups is None else group_sums(by_unit, groups, int(groups.max()) + 1)


def subtract_by_group(values: np.ndarray, by_group: np.ndarray, codes: np.ndarray) -> None:
    """Subtract each row's group value, in place."""
    for variable, group_values in zip(values, by_group, strict=True):
        variable -= group_values.take(codes)


def demean(values: np.ndarray, codes: np.ndarray) -> None:
    """Subtract group means, in place."""
    counts = np.maximum(np.bincount(codes), 1)
    subtract_by_group(values, group_sums(values, codes, len(counts)) / counts, codes)


def sums_of_squares(values: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", values, values)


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
