"""Least squares on any number of sets of fixed effects, without dummies."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import permutations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, cg

from spillpanel.errors import SpillpanelError


def fit_effects(
    values: np.ndarray, factors: Sequence[np.ndarray]
) -> tuple[list[np.ndarray], np.ndarray]:
    """One variable's effects for each of ``factors`` (codes from 0), and its residuals.

    The first factor is swept out exactly and the others are solved by conjugate gradients,
    so list the one with the most levels first. The effects are one of many solutions.
    """
    first, others = factors[0], factors[1:]
    counts = np.bincount(first)

    def sweep(variable: np.ndarray) -> np.ndarray:
        return variable - (np.bincount(first, variable) / counts).take(first)

    effects: list[np.ndarray] = []
    if others:
        starts = np.cumsum([0, *(codes.max() + 1 for codes in others)])
        levels = [
            codes + start if start else codes for codes, start in zip(others, starts, strict=False)
        ]
        sizes = np.concatenate([np.bincount(codes) for codes in others])
        ties = _counts([(first, codes) for codes in levels], (len(counts), len(sizes)))
        shape, back = (len(sizes), len(sizes)), ties.T
        among = _counts(list(permutations(levels, 2)), shape) if len(levels) > 1 else None

        def normal_product(joined: np.ndarray) -> np.ndarray:
            product = sizes * joined - back @ (ties @ joined / counts)
            return product if among is None else product + among @ joined

        swept = sweep(sweep(values))
        solution, failed = cg(
            LinearOperator(shape, normal_product, dtype=float),
            np.concatenate([np.bincount(codes, swept) for codes in others]),
            rtol=1e-12,
            atol=1e-13 * float(np.linalg.norm(swept)),
            maxiter=max(20 * len(sizes), 1000),
            M=LinearOperator(shape, lambda joined: joined / sizes, dtype=float),
        )
        if failed:
            raise SpillpanelError(
                "The fixed effects did not converge, because few rows tie their levels together. "
                "Use fewer or coarser effects."
            )
        effects = np.split(solution, starts[1:-1])
        for codes in levels:
            values = values - solution.take(codes)
    means = np.bincount(first, values) / counts
    return [means, *effects], values - means.take(first)


def _counts(pairs: list[tuple[np.ndarray, ...]], shape: tuple[int, int]) -> sparse.coo_array:
    """How often each pair of levels meets. It is left unsorted: products do not mind."""
    rows, columns = pairs[0] if len(pairs) == 1 else map(np.concatenate, zip(*pairs, strict=True))
    return sparse.coo_array((np.ones(len(rows)), (rows, columns)), shape=shape)


def connected_sets(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each level of two factors, the set of levels that rows tie it to.

    Within a set, a constant can move from one factor's effects to the other's.
    """
    split = int(first.max()) + 1
    size = split + int(second.max()) + 1
    ties = sparse.csr_matrix((np.ones(len(first)), (first, split + second)), shape=(size, size))
    sets = connected_components(ties, directed=False)[1]
    return sets[:split], sets[split:]
