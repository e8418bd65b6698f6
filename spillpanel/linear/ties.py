"""How closely a network ties each pair of its targets, as an operator that is never formed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spillpanel.estimation.groups import compact
from spillpanel.networks.links import Links


@dataclass(frozen=True)
class Ties:
    """``A = (E + E') / 2`` for the weights ``E``; if ``shared``, ``EE'`` less its diagonal."""

    links: Links
    shared: bool

    @classmethod
    def of(cls, weights: Links, one_group: bool) -> Ties:
        return cls(weights, False) if one_group else cls(Links(weights.matrix()), True)

    def dot(self, values: np.ndarray) -> np.ndarray:
        """``A @ values``, for units by columns."""
        links = self.links
        back = links.dot_transposed(values)
        if self.shared:
            own = links.direct.multiply(links.direct).sum(axis=1)
            return links.direct @ back - own[:, None] * values
        back += links.dot(values)
        back *= 0.5
        return back

    def inside(self, codes: np.ndarray) -> Ties:
        """Only the ties between units with the same code, which counts from 0."""
        links = self.links
        if not codes.any():
            return self
        if self.shared:
            return Ties(Links(_split([links.direct], codes)[0]), True)
        direct = links.direct
        small = codes.astype(np.min_scalar_type(codes.max()))
        same = small[direct.indices] == np.repeat(small, np.diff(direct.indptr))
        kept = np.flatnonzero(same)
        rows = np.searchsorted(direct.indptr, kept, side="right") - 1
        direct = sparse.csr_array((direct.data[kept], (rows, direct.indices[kept])), direct.shape)
        if links.members is None or links.pools is None:
            return Ties(Links(direct), False)
        members, pools = _split([links.members, sparse.csr_array(links.pools.T)], codes)
        return Ties(Links(direct, members, sparse.csr_array(pools.T)), False)


def _split(matrices: list[sparse.csr_array], codes: np.ndarray) -> list[sparse.csr_array]:
    """Give each column a copy for each code, which holds the rows with that code."""
    size = int(codes.max()) + 1
    keys = [
        m.indices.astype(np.intp) * size + np.repeat(codes, np.diff(m.indptr)) for m in matrices
    ]
    columns, count = compact(np.concatenate(keys), matrices[0].shape[1] * size)
    parts = np.split(columns, np.cumsum([len(part) for part in keys])[:-1])
    return [
        sparse.csr_array((matrix.data, part, matrix.indptr), (matrix.shape[0], count))
        for matrix, part in zip(matrices, parts, strict=True)
    ]
