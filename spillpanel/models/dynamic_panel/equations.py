"""Stack the transformed equation and any in levels, each row with its instruments."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spillpanel.data.limits import check_entries
from spillpanel.estimation.effects.absorbed import SHARE_OF_LEVEL
from spillpanel.estimation.iv.grid import GridColumns, GridMoments, Piece
from spillpanel.estimation.iv.history import LagColumns, check_size
from spillpanel.estimation.linear import independent_columns
from spillpanel.formula.columns import DesignColumn
from spillpanel.formula.instrument_list import InstrumentGroup
from spillpanel.models.dynamic_panel.options import FitOptions
from spillpanel.models.dynamic_panel.sample import Sample, Variables

PERIOD_EFFECTS = "period effects"
CONSTANT = "constant"
FEWER = "Limit the lags, as in gmm(x, 2, 4), or write gmm(x, 2, collapse=True)."


class Row(NamedTuple):
    period: int
    in_levels: bool


class Span(NamedTuple):
    """Some instruments of one group, and the equations in which they stand."""

    label: str
    columns: range
    transformed: bool
    in_levels: bool
    lagged: bool = False


class _Columns:
    """A `GridColumns` while it is built."""

    def __init__(self, rows: list[Row]) -> None:
        self.pieces: dict[Row, list[Piece]] = {row: [] for row in rows}
        self.count = 0

    def add(self, pieces: dict[Row, Piece], width: int) -> range:
        """``width`` new columns, in which the pieces' positions count from 0."""
        for row, piece in pieces.items():
            self.pieces[row].append(piece._replace(position=piece.position + self.count))
        self.count += width
        return range(self.count - width, self.count)

    def done(self, scale: np.ndarray) -> GridColumns:
        return GridColumns(list(self.pieces.values()), self.count, scale)


class Equations:
    """The ``moments`` of a fit. Its regressors are the sample's names, then the ``dummies``."""

    def __init__(self, variables: Variables, sample: Sample, options: FitOptions) -> None:
        self._sample = sample
        self._grids: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        transform = sample.transform
        masks = [transform.present, transform.usable][: 2 if options.system else 1]
        self.rows = [
            Row(period, mask is transform.usable)
            for mask in masks
            for period in np.flatnonzero(mask.any(axis=1)).tolist()
        ]
        scale = np.array([masks[row.in_levels][row.period] for row in self.rows])
        if sample.design.weights is not None:
            scale = scale * sample.unit_root_weights
        self._scale = scale
        regressors = _Columns(self.rows)
        self._instruments = _Columns(self.rows)
        self.spans: list[Span] = []
        for group, columns in zip(variables.groups, variables.sources, strict=True):
            for column in columns:
                (self._add_lags if group.kind == "gmm" else self._add_itself)(group, column)
        if sample.has_intercept:
            regressors.add(self._constant(), 1)
            self._add(CONSTANT, self._constant(), 1)
        for column in sample.columns:
            regressors.add(self._one_column(column), 1)
        self.dummies, pieces = self._period_dummies(options)
        regressors.add(pieces, len(self.dummies))
        self._add(PERIOD_EFFECTS, pieces, len(self.dummies))
        check_size(self._instruments.count, 0, FEWER)
        outcome = self._one_column(sample.design.outcomes[0])
        stacked = np.concatenate([outcome[row].values for row in self.rows])
        stacked *= scale
        del self._grids
        self.moments = GridMoments(
            stacked, regressors.done(scale), self._instruments.done(scale), self._ties(options)
        )

    def marks(self, spans: list[Span]) -> np.ndarray:
        """Which instruments lie in those spans."""
        marked = np.zeros(self._instruments.count, dtype=bool)
        for span in spans:
            marked[span.columns.start : span.columns.stop] = True
        return marked

    def _add(self, label: str, pieces: dict[Row, Piece], width: int, lagged: bool = False) -> None:
        kinds = {row.in_levels for row in pieces}
        columns = self._instruments.add(pieces, width if pieces else 0)
        self.spans.append(Span(label, columns, False in kinds, True in kinds, lagged))

    def _rows_of(self, equation: str) -> Iterator[Row]:
        left_out = {"both": None, "transformed": True, "levels": False}[equation]
        return (row for row in self.rows if row.in_levels is not left_out)

    def _one_column(self, column: DesignColumn, equation: str = "both") -> dict[Row, Piece]:
        """A variable as a regressor is: transformed in one equation, and as it is in the other."""
        if column.name not in self._grids:
            levels = self._sample.usable_grid(column)
            transformed = self._sample.transform(levels)
            # Rescaled, the rounding error of a constant would pass for an instrument.
            if np.vdot(transformed, transformed) <= SHARE_OF_LEVEL**2 * np.vdot(levels, levels):
                transformed[:] = 0.0
            self._grids[column.name] = transformed, levels
        grids = self._grids[column.name]
        return {
            row: Piece(grids[row.in_levels][None, row.period], np.arange(1))
            for row in self._rows_of(equation)
        }

    def _constant(self) -> dict[Row, Piece]:
        ones = Piece(np.broadcast_to(1.0, (1, self._sample.units.size)), np.arange(1))
        return dict.fromkeys(self._rows_of("levels"), ones)

    def _add_itself(self, group: InstrumentGroup, column: DesignColumn) -> None:
        self._add(group.label, self._one_column(column, group.equation), 1)

    def _add_lags(self, group: InstrumentGroup, column: DesignColumn) -> None:
        """Earlier levels for the transformed rows, and earlier changes for those in levels."""
        grid = self._sample.whole_grid(column)
        if group.equation != "levels":
            self._add_window(group, grid, "transformed")
        if group.equation != "transformed" and self.rows[-1].in_levels:
            if group.equation == "both":
                # Older changes add nothing to the transformed equation's instruments.
                newest = max(group.first - 1, 0)
                group = replace(group, first=newest, last=newest)
            self._add_window(group, np.diff(grid, axis=0, prepend=np.nan), "levels")

    def _add_window(self, group: InstrumentGroup, grid: np.ndarray, equation: str) -> None:
        missing = np.isnan(grid)
        start = int(missing.all(axis=1).argmin())
        grid = np.where(missing, 0.0, grid) if missing[start:].any() else grid
        rows = list(self._rows_of(equation))
        layout = LagColumns(
            [row.period - start for row in rows], group.first, group.last, group.collapse
        )
        check_size(self._instruments.count + layout.count, 0, FEWER)
        pieces = {
            row: Piece(
                grid[row.period - lags[-1] : row.period - lags[0] + 1], np.array(columns[::-1])
            )
            for row, lags, columns in zip(rows, layout.lags, layout.columns, strict=True)
            if lags
        }
        self._add(group.label, pieces, layout.count, lagged=True)

    def _period_dummies(self, options: FitOptions) -> tuple[np.ndarray, dict[Row, Piece]]:
        """The periods that get a dummy: all with usable rows but the first, unless collinear."""
        transform = self._sample.transform
        count, units = transform.usable.shape
        if not self._sample.time_effects:
            return np.empty(0, dtype=np.intp), {}
        if options.transform == "fod":
            check_entries(
                "The transformed period dummies", units * count**2 / 2, "Pass transform='fd'."
            )
        every = {
            row: piece._replace(position=np.array([row.period]))
            for row, piece in self._constant().items()
        }
        every |= {
            row: Piece(*transform.of_dummies(row.period)) for row in self._rows_of("transformed")
        }
        kept = np.count_nonzero(transform.usable, axis=1) > 0
        kept[kept.argmax()] = False
        if not options.system:
            columns = GridColumns([[every[row]] for row in self.rows], count, self._scale)
            kept = independent_columns(columns.cross_columns(columns) * np.outer(kept, kept))
        place = np.cumsum(kept) - 1
        pieces = {}
        for row, (values, periods) in every.items():
            used = kept[periods]
            pieces[row] = Piece(values if used.all() else values[used], place[periods[used]])
        return np.flatnonzero(kept), pieces

    def _ties(self, options: FitOptions) -> np.ndarray:
        """H: the covariance of a complete unit's rows, were its errors all there is and alike."""
        if options.first_weight == "identity":
            return np.eye(len(self.rows))
        count = len(self._sample.transform.usable)
        matrices = self._sample.transform.matrix(count), np.eye(count)
        loadings = np.array([matrices[row.in_levels][row.period] for row in self.rows])
        ties = loadings @ loadings.T
        if options.first_weight == "block":
            in_levels = np.array([row.in_levels for row in self.rows])
            ties[in_levels[:, None] != in_levels] = 0.0
        return ties
