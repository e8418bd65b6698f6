"""Which nodes of a network to draw, and where."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from spillpanel.errors import import_extra
from spillpanel.networks.links import Links
from spillpanel.report.plots.network_parts import Nodes

_MOST_FOR_DISTANCES = 500
_SORTING_PASSES = 5


def sample_nodes(links: Links, nodes: Nodes, limit: int, rng: np.random.Generator) -> np.ndarray:
    """At most ``limit`` nodes, grown along links: a random sample would keep hardly any link."""
    size = len(nodes.ids)
    if size <= limit:
        return np.arange(size)
    reverse = links.transposed()
    rank = rng.permutation(size)
    isolated = links.weight_from() + reverse.weight_from() == 0
    order = np.lexsort((rank, isolated))
    kept = np.zeros(size, dtype=bool)
    while (room := limit - kept.sum()) > 0:
        reached = links.weight_from(kept) + reverse.weight_from(kept) > 0
        neighbours = order[(reached & ~kept)[order]]
        # One hub's neighbours must not fill the picture.
        chosen = neighbours[: limit // 4 + 1] if len(neighbours) else order[~kept[order]][:1]
        kept[chosen[:room]] = True
    return np.flatnonzero(kept)


def force_layout(weights: sparse.coo_array, rng: np.random.Generator) -> np.ndarray:
    """Each connected part laid out by itself, and the parts set in rows, largest first."""
    linked = sparse.csr_array((weights + weights.T) > 0, dtype=float)
    parts = csgraph.connected_components(linked, directed=False)[1]
    points = np.zeros((len(parts), 2))
    row_width = max(1.15 * np.sqrt(np.bincount(parts).max()), 1.3 * np.sqrt(len(parts)))
    left = top = row_height = 0.0
    for part in np.argsort(-np.bincount(parts), kind="stable"):
        members = np.flatnonzero(parts == part)
        inner = _connected_layout(linked[members][:, members], rng)
        inner -= inner.min(axis=0)
        inner *= (1.3 * np.sqrt(len(members)) - 1.3) / (inner.max() or 1.0)
        width, height = inner.max(axis=0) + 1
        if left and left + width > row_width:
            top += row_height
            left = row_height = 0.0
        points[members] = (inner + np.array([left, top])) * [1, -1]
        left += width
        row_height = max(row_height, height)
    return points


def _connected_layout(linked: sparse.csr_array, rng: np.random.Generator) -> np.ndarray:
    size = linked.shape[0]
    if size <= 2:
        return np.eye(size, 2)
    networkx = import_extra("networkx", "plot")
    graph = networkx.from_scipy_sparse_array(linked)
    if size <= _MOST_FOR_DISTANCES:
        placed = networkx.kamada_kawai_layout(graph, weight=None)
    else:
        placed = networkx.spring_layout(graph, weight=None, seed=int(rng.integers(2**31)))
    return np.array([placed[node] for node in range(size)])


def two_columns(weights: sparse.coo_array, is_source: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Sources left, targets right; by group, and then near their neighbours to uncross links."""
    linked = (weights + weights.T).tocsr()
    total = linked.sum(axis=1)
    height = np.linspace(1, 0, len(groups))
    for side in (is_source, ~is_source) * _SORTING_PASSES:
        pull = np.divide(linked @ height, total, out=np.zeros(len(total)), where=total > 0)
        members = np.flatnonzero(side)[np.lexsort((-pull[side], groups[side]))]
        height[members] = 1 - (np.arange(len(members)) + 0.5) / max(len(members), 1)
    return np.column_stack([~is_source, height])
