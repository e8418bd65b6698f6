"""Remove cluster-by-period effects exactly from Helmert-transformed data.

After the transform, a row carries its own cell's effect minus the mean effect of its unit's
later cells, where a cell is a cluster in a period. Rows with the same cells from here on (the
same *path*) carry the same thing, so all work is done on paths instead of rows. Weights that change
within units give each row a path of its own.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse import linalg as sparse_linalg

from spillpanel.errors import SpillpanelError
from spillpanel.estimation.effects.blocks import BlockInverse
from spillpanel.estimation.effects.helmert import PeriodRows, SampleRows, select
from spillpanel.estimation.groups import Groups, compact, ranges, varies_within
from spillpanel.threads import in_threads

# Cells that movers tie together are factored up to this many, and solved iteratively beyond.
LARGEST_FACTORED_BLOCK = 6000
# Long panels with many holes rebuild their projections rather than store this many entries.
_STORED_ENTRIES = 50_000_000


class PathMeans:
    """The projection when each cell has one path: demeaning."""

    exact_rank = True
    entries = 0

    def __init__(self, paths: Groups, weights: np.ndarray | None) -> None:
        self.paths = paths
        self.rank = paths.size
        self.counts = np.bincount(paths.codes, weights, paths.size)
        self._root_weights = None if weights is None else np.sqrt(weights)

    def remove(self, values: np.ndarray) -> None:
        """Project the effects off ``values``, in place."""
        fitted = self._fit(self.paths.sums(values, self._root_weights))
        if self._root_weights is None:
            self.paths.subtract(values, fitted)
        else:
            values -= fitted.take(self.paths.codes, axis=1) * self._root_weights

    def _fit(self, sums: np.ndarray) -> np.ndarray:
        return sums / self.counts


class PathRegression(PathMeans):
    """The general projection: least squares on the paths' transformed dummies."""

    def __init__(
        self, paths: Groups, weights: np.ndarray | None, dummies: sparse.csr_array
    ) -> None:
        super().__init__(paths, weights)
        self._root_counts = np.sqrt(self.counts)
        dummies.data *= np.repeat(self._root_counts, np.diff(dummies.indptr))
        self._dummies = dummies
        self._by_path = dummies.shape[0] < dummies.shape[1]
        short = dummies if self._by_path else dummies.T
        if 2 * dummies.nnz > dummies.shape[0] * dummies.shape[1]:
            # More than half full: the dense form is no larger, and far faster to multiply.
            short = short.toarray()
        self._inverse = BlockInverse(sparse.csr_array(short @ short.T), LARGEST_FACTORED_BLOCK)
        self.entries = dummies.nnz + self._inverse.entries
        self.exact_rank = self._inverse.complete
        self.rank = self._inverse.rank if self.exact_rank else csgraph.structural_rank(dummies)

    def _fit(self, sums: np.ndarray) -> np.ndarray:
        targets = (sums / self._root_counts).T
        if not self._inverse.complete:
            fitted = np.column_stack([self._iterate(target) for target in targets.T])
        elif self._by_path:
            fitted = targets - self._inverse.null_part(targets)
        else:
            fitted = self._dummies @ self._inverse.solve(self._dummies.T @ targets)
        return np.ascontiguousarray(fitted.T) / self._root_counts

    def _iterate(self, target: np.ndarray) -> np.ndarray:
        scaled = self._dummies.multiply(1 / sparse_linalg.norm(self._dummies, axis=0)).tocsr()
        settings = {"atol": 1e-13, "btol": 1e-13, "conlim": 0, "maxiter": 20 * min(scaled.shape)}
        effects, stop = sparse_linalg.lsmr(scaled, target, **settings)[:2]
        if stop == 7:
            raise SpillpanelError(
                "The cluster-by-period effects did not converge, because few movers tie very many "
                "clusters together. Use coarser clusters, or each unit's first cluster."
            )
        return scaled @ effects


class ClusterEffects:
    """One projection for each period of the transformed sample."""

    def __init__(self, rows: SampleRows, clusters: np.ndarray) -> None:
        self._rows = rows
        self.n_clusters = int(clusters.max()) + 1
        self.n_cells = 0
        self._clusters = clusters
        self._paths: dict[int, tuple[Groups, bool]] = {}
        self._stored: dict[int, PathMeans] = {}
        # By period, so that threads which build projections never write the same place.
        self._entries: dict[int, int] = {}
        self._ranks: dict[int, int] = {}
        self._inexact: set[int] = set()
        self.demeaning_suffices = not self._weights_change
        first = clusters[: rows.n_units]
        if rows.balanced and (clusters.reshape(-1, rows.n_units) == first).all():
            paths = Groups.of(first)
            self._paths = {step.period: (paths, True) for step in rows.steps}
            self.n_cells = paths.size * len(rows.periods)
        else:
            self._find_paths()

    def _find_paths(self) -> None:
        rows = self._rows
        # Each unit's path from the period in hand onwards; 0 is the empty path.
        onward = np.zeros(rows.n_units, dtype=np.intp)
        n_onward = 1
        for step in reversed(rows.periods):
            cell, n_cells = compact(self._clusters[step.rows], self.n_clusters)
            self.n_cells += n_cells
            path, n_paths = _extend_paths(cell, n_cells, onward[step.units], n_onward)
            onward[step.units] = path + n_onward
            n_onward += n_paths
            self.demeaning_suffices &= rows.balanced and n_paths == n_cells
            if len(step.later):
                if not isinstance(step.kept, slice):
                    path, n_paths = compact(path[step.kept], n_paths)
                    n_cells = compact(cell[step.kept], n_cells)[1]
                self._paths[step.period] = Groups(path, n_paths), n_paths == n_cells

    @cached_property
    def cell(self) -> np.ndarray:
        """Each row's cell, counted from the last period back."""
        cell = np.empty(self._rows.n_rows, dtype=np.intp)
        start = 0
        for step in reversed(self._rows.periods):
            own, count = compact(self._clusters[step.rows], self.n_clusters)
            np.add(own, start, out=cell[step.rows])
            start += count
        return cell

    @property
    def rank(self) -> int:
        """The number of effects removed, over all periods."""
        unknown = (step for step in self._rows.steps if step.period not in self._ranks)
        in_threads(lambda step: self.projection(step).rank, unknown)
        return sum(self._ranks.values())

    @property
    def exact_rank(self) -> bool:
        return not self._inexact

    def projection(self, step: PeriodRows) -> PathMeans:
        if step.period in self._stored:
            return self._stored[step.period]
        paths, one_path_per_cell = self._paths[step.period]
        projection: PathMeans
        if self._weights_change:
            paths = Groups.of(np.arange(len(step.later)))
        if one_path_per_cell and not self._weights_change:
            projection = PathMeans(paths, step.weight)
        else:
            projection = PathRegression(paths, step.weight, self._dummies(step, paths))
        self._ranks[step.period] = projection.rank
        if not projection.exact_rank:
            self._inexact.add(step.period)
        if sum(self._entries.copy().values()) + projection.entries <= _STORED_ENTRIES:
            self._stored[step.period] = projection
            self._entries[step.period] = projection.entries
        return projection

    @cached_property
    def _weights_change(self) -> bool:
        return self._rows.weights is not None and varies_within(self._rows.weights, self._rows.unit)

    @cached_property
    def _rows_by_unit(self) -> np.ndarray:
        """All rows, unit by unit in calendar order."""
        rows = self._rows
        order = np.empty(rows.n_rows, dtype=np.int32)
        position = np.cumsum(rows.counts) - rows.counts
        for step in rows.periods:
            order[position[step.units]] = np.arange(step.rows.start, step.rows.stop)
            position[step.units] += 1
        return order

    @cached_property
    def _cells_by_unit(self) -> np.ndarray:
        return self.cell.astype(np.int32).take(self._rows_by_unit)

    def _dummies(self, step: PeriodRows, paths: Groups) -> sparse.csr_array:
        """The transformed dummies of one row from each path, per root of its weight."""
        example = np.empty(paths.size, dtype=np.intp)
        example[paths.codes] = np.arange(len(paths.codes))
        lengths = step.later.take(example).astype(np.intp) + 1
        ends = select(np.cumsum(self._rows.counts), step.kept_units).take(example)
        onward = ranges(ends - lengths, lengths)
        columns, n_columns = compact(self._cells_by_unit.take(onward), self.n_cells)
        scale = step.scale().take(example)
        if step.weight is not None:
            scale /= np.sqrt(step.weight.take(example))
        data = np.repeat(-scale / step.later_weight.take(example), lengths)
        if self._rows.weights is not None:
            data *= self._rows.weights.take(self._rows_by_unit.take(onward))
        indptr = np.append(0, np.cumsum(lengths))
        data[indptr[:-1]] = scale
        parts = data, columns.astype(np.int32), indptr.astype(np.int32)
        return sparse.csr_array(parts, shape=(paths.size, n_columns))


def _extend_paths(
    cell: np.ndarray, n_cells: int, onward: np.ndarray, n_onward: int
) -> tuple[np.ndarray, int]:
    """A code for each distinct pair of a cell and the path after it."""
    any_onward = np.empty(n_cells, dtype=np.intp)
    any_onward[cell] = onward
    if np.array_equal(any_onward.take(cell), onward):
        return cell, n_cells
    any_cell = np.empty(n_onward, dtype=np.intp)
    any_cell[onward] = cell
    # Without movers a path implies its cluster, so only the empty path needs telling apart.
    if (any_cell.take(onward) == cell)[onward > 0].all():
        return compact(np.where(onward > 0, onward + n_cells, cell), n_onward + n_cells)
    return compact(onward * n_cells + cell, n_onward * n_cells)
