"""Forward orthogonal deviations over each unit's own rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from spillpanel.estimation.groups import compact

Selection = slice | np.ndarray
EVERYTHING = slice(None)
# Work on this many rows at a time stays in the processor's cache, however large the panel.
_CHUNK = 16_384


def chunks(size: int) -> Iterator[slice]:
    return (slice(start, min(start + _CHUNK, size)) for start in range(0, size, _CHUNK))


def narrow(selection: Selection, chunk: slice) -> Selection:
    """A chunk of a selection that is an array or takes everything."""
    return chunk if isinstance(selection, slice) else selection[chunk]


def select(values: np.ndarray, selection: Selection) -> np.ndarray:
    """Some entries along the last axis; a view if ``selection`` is a slice."""
    # take() is faster than indexing, but would first copy a view that is not contiguous.
    if isinstance(selection, slice) or not values.flags.c_contiguous:
        return values[..., selection]
    return values.take(selection, -1)


def add_at(totals: np.ndarray, selection: Selection, values: np.ndarray) -> None:
    """``totals[:, selection] += values``, where no entry is selected twice."""
    if isinstance(selection, slice):
        totals[:, selection] += values
    else:
        for total, variable in zip(totals, values, strict=True):
            np.add.at(total, selection, variable)


def _among(present: Selection, units: slice) -> tuple[slice, Selection]:
    if isinstance(present, slice):
        return units, EVERYTHING
    part = slice(*np.searchsorted(present, [units.start, units.stop]))
    return part, present[part] - units.start


@dataclass(frozen=True)
class PeriodRows:
    """One period of a sample. Selections are slices where they take everything.

    Attributes
    ----------
    rows, units : the period's rows in the sample, and their units.
    kept, kept_units : those of them whose unit has a later row.
    out : where the kept rows are after the transform.
    later : each kept row's number of later rows.
    """

    period: int
    rows: slice
    units: Selection
    kept: Selection
    kept_units: Selection
    out: slice
    later: np.ndarray

    def among(self, units: slice) -> tuple[slice, Selection]:
        """The kept rows of a range of units, and their units counted from its start."""
        return _among(self.kept_units, units)

    def scale(self, chunk: slice = EVERYTHING) -> np.ndarray:
        later = self.later[chunk]
        return np.sqrt(later / (later + 1))


class SampleRows:
    """The layout of a sample sorted by period, then unit, in which each unit has two rows or more.

    ``periods`` lists every period, and ``steps`` those that keep a row after the transform.
    """

    def __init__(self, unit: np.ndarray, period: np.ndarray) -> None:
        self.unit, self.n_units = compact(unit, int(unit.max()) + 1)
        self.counts = np.bincount(self.unit)
        self.periods: list[PeriodRows] = []
        remaining, done = self.counts.astype(float), 0
        bounds = [0, *(np.flatnonzero(period[1:] != period[:-1]) + 1).tolist(), len(unit)]
        for start, stop in pairwise(bounds):
            units = EVERYTHING if stop - start == self.n_units else self.unit[start:stop]
            remaining[units] -= 1
            later = remaining[units]
            kept: Selection = EVERYTHING if later.all() else np.flatnonzero(later)
            kept_units = units if kept is EVERYTHING else self.unit[start:stop][kept]
            later = later[kept]
            same = len(later) and later.min() == later.max()
            later = np.broadcast_to(float(later[0]), len(later)) if same else later.copy()
            out = slice(done, done + len(later))
            done = out.stop
            rows = slice(start, stop)
            self.periods.append(
                PeriodRows(int(period[start]), rows, units, kept, kept_units, out, later)
            )
        self.steps = [step for step in self.periods if len(step.later)]
        self.n_rows, self.n_transformed = len(unit), done
        self.balanced = self.n_rows == self.n_units * len(self.periods)

    def absent_next(self) -> np.ndarray:
        """1 for each row whose unit has none in the sample's next period, else 0."""
        absent = np.zeros(self.n_rows)
        for step, following in pairwise(self.periods):
            gone = np.ones(self.n_units)
            gone[following.units] = 0.0
            absent[step.rows] = select(gone, step.units)
        return absent

    def drop_last(self, values: np.ndarray) -> np.ndarray:
        """``values`` without each unit's last row."""
        parts = [select(values[..., step.rows], step.kept) for step in self.steps]
        return np.concatenate(parts, axis=-1)


def forward_deviations(values: np.ndarray, rows: SampleRows) -> np.ndarray:
    """Each row minus the mean of its unit's later rows, scaled to keep errors white."""
    deviations = np.empty((len(values), rows.n_transformed))
    for units in chunks(rows.n_units):
        later_sums = np.zeros((len(values), units.stop - units.start))
        for step in reversed(rows.periods):
            current = values[:, step.rows]
            if len(step.later):
                part, own = step.among(units)
                gaps = select(later_sums, own) / step.later[part]
                np.subtract(select(current, narrow(step.kept, part)), gaps, out=gaps)
                np.multiply(gaps, step.scale(part), out=deviations[:, step.out][:, part])
            part, own = _among(step.units, units)
            add_at(later_sums, own, current[:, part])
    return deviations


def backward_deviations(values: np.ndarray, rows: SampleRows) -> np.ndarray:
    """Each row minus the mean of its unit's rows so far, itself included, on the forward scale."""
    sums = np.zeros((len(values), rows.n_units))
    deviations = np.empty((len(values), rows.n_transformed))
    for step in rows.steps:
        current = select(values[:, step.rows], step.kept)
        add_at(sums, step.kept_units, current)
        so_far = rows.counts[step.kept_units] - step.later
        deviations[:, step.out] = (current - select(sums, step.kept_units) / so_far) * step.scale()
    return deviations
