"""Solve with a sparse, singular Gram matrix, one independent block at a time."""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from spillpanel.estimation.linear import GRAM_TOLERANCE, inverse_norms

_LARGEST_EIGEN_BLOCK = 200


class _EigenBlocks:
    """Equally sized small blocks, decomposed in one batch."""

    def __init__(self, blocks: np.ndarray, members: np.ndarray, scale: np.ndarray) -> None:
        values, vectors = np.linalg.eigh(blocks)
        self._kept = values > GRAM_TOLERANCE * values[:, -1:]
        self._inverted = np.divide(1.0, values, out=np.zeros_like(values), where=self._kept)
        self._vectors = vectors * scale[members][..., None]
        self.members = members
        self.rank = int(self._kept.sum())

    def solve(self, right: np.ndarray) -> np.ndarray:
        return self._vectors @ (self._inverted[..., None] * (self._vectors.swapaxes(1, 2) @ right))

    def null_part(self, right: np.ndarray) -> np.ndarray:
        return self._null_basis @ (self._null_basis.swapaxes(1, 2) @ right)

    @cached_property
    def _null_basis(self) -> np.ndarray:
        # Eigenvalues ascend, so the null vectors come first and QR keeps their span apart.
        return np.linalg.qr(self._vectors)[0] * ~self._kept[:, None, :]


class _CholeskyBlock:
    """One large block. Pivoting reveals its rank far more cheaply than its eigenvalues would."""

    def __init__(self, block: np.ndarray, members: np.ndarray, scale: np.ndarray) -> None:
        factor, pivots, rank, _ = linalg.lapack.dpstrf(block.T, 1e-10, lower=1, overwrite_a=1)
        self.members = members[pivots - 1]
        self.rank = int(rank)
        self._scale = scale[self.members, None]
        self._factor = np.asfortranarray(factor[:rank, :rank])
        self._dependent = factor[rank:, :rank].copy()

    def solve(self, right: np.ndarray) -> np.ndarray:
        solution = np.zeros_like(right)
        scaled = (right * self._scale)[: self.rank]
        solution[: self.rank] = linalg.cho_solve((self._factor, True), scaled, check_finite=False)
        return solution * self._scale

    def null_part(self, right: np.ndarray) -> np.ndarray:
        return self._null_basis @ (self._null_basis.T @ right)

    @cached_property
    def _null_basis(self) -> np.ndarray:
        top = linalg.solve_triangular(self._factor, self._dependent.T, lower=True, trans="T")
        return np.linalg.qr(np.vstack([-top, np.eye(len(self._dependent))]) * self._scale)[0]


class BlockInverse:
    """A generalised inverse of ``gram``, which has no zero on its diagonal.

    ``complete`` is False, and nothing is factored, if a block has more than ``limit`` rows.
    """

    def __init__(self, gram: sparse.csr_array, limit: int) -> None:
        labels = csgraph.connected_components(gram, directed=False)[1]
        sizes = np.bincount(labels)
        self.complete = bool(sizes.max() <= limit)
        self.entries = int(sizes @ sizes) if self.complete else 0
        self._parts = _factor(gram, labels, sizes) if self.complete else []
        self.rank = sum(part.rank for part in self._parts)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """A solution of ``gram @ x = right`` for each column of ``right``."""
        solution = np.empty_like(right)
        for part in self._parts:
            solution[part.members] = part.solve(right[part.members])
        return solution

    def null_part(self, right: np.ndarray) -> np.ndarray:
        """The part of each column of ``right`` that is orthogonal to ``gram``'s columns."""
        outside = np.zeros_like(right)
        for part in self._parts:
            if part.rank < part.members.size:
                outside[part.members] = part.null_part(right[part.members])
        return outside


def _factor(
    gram: sparse.csr_array, labels: np.ndarray, sizes: np.ndarray
) -> list[_EigenBlocks | _CholeskyBlock]:
    scale = inverse_norms(gram.diagonal())
    order = np.argsort(labels, kind="stable")
    starts = np.cumsum(sizes) - sizes
    place = np.empty_like(order)
    place[order] = np.arange(len(order)) - np.repeat(starts, sizes)
    entries = gram.tocoo()
    data = entries.data * scale[entries.row] * scale[entries.col]
    block_of_entry = labels[entries.row]
    parts: list[_EigenBlocks | _CholeskyBlock] = []
    for size in np.unique(sizes):
        chosen = sizes == size
        inside = chosen[block_of_entry]
        blocks = np.zeros((chosen.sum(), size, size))
        slot = (np.cumsum(chosen) - 1)[block_of_entry[inside]]
        blocks[slot, place[entries.row[inside]], place[entries.col[inside]]] = data[inside]
        members = order[starts[chosen, None] + np.arange(size)]
        if size <= _LARGEST_EIGEN_BLOCK:
            parts.append(_EigenBlocks(blocks, members, scale))
        else:
            parts += [_CholeskyBlock(*pair, scale) for pair in zip(blocks, members, strict=True)]
    return parts
