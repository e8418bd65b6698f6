"""Least squares on any number of sets of fixed effects, without dummies."""

from __future__ import annotations

from collections.abc import Sequence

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
        sizes = np.concatenate([np.bincount(codes) for codes in others])
        splits = np.cumsum([codes.max() + 1 for codes in others])[:-1]

        def spread(joined: np.ndarray) -> np.ndarray:
            parts = zip(np.split(joined, splits), others, strict=True)
            return np.add.reduce([part.take(codes) for part, codes in parts])

        def gather(variable: np.ndarray) -> np.ndarray:
            return np.concatenate([np.bincount(codes, variable) for codes in others])

        shape, swept = (len(sizes), len(sizes)), sweep(sweep(values))
        solution, failed = cg(
            LinearOperator(shape, lambda joined: gather(sweep(spread(joined))), dtype=float),
            gather(swept),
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
        effects, values = np.split(solution, splits), values - spread(solution)
    return [np.bincount(first, values) / counts, *effects], sweep(values)


def connected_sets(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each level of two factors, the set of levels that rows tie it to.

    Within a set, a constant can move from one factor's effects to the other's.
    """
    split = int(first.max()) + 1
    size = split + int(second.max()) + 1
    ties = sparse.csr_matrix((np.ones(len(first)), (first, split + second)), shape=(size, size))
    sets = connected_components(ties, directed=False)[1]
    return sets[:split], sets[split:]
