"""Forward orthogonal deviations over each unit's own rows."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from spillpanel.estimation.groups import Groups, chunks
from spillpanel.threads import in_threads

Selection = slice | np.ndarray
EVERYTHING = slice(None)
# Up to here, a product with a matrix of periods by periods is faster than running sums.
_FEW_PERIODS = 40


def narrow(selection: Selection, chunk: slice) -> Selection:
    """A chunk of a selection that is an array or takes everything."""
    return chunk if isinstance(selection, slice) else selection[chunk]


def select(values: np.ndarray, selection: Selection) -> np.ndarray:
    """Some entries along the last axis; a view if ``selection`` is a slice."""
    # take() is faster than indexing, but would first copy a view that is not contiguous.
    if isinstance(selection, slice) or not values.flags.c_contiguous:
        return values[..., selection]
    return values.take(selection, -1)


def add_at(
    totals: np.ndarray, selection: Selection, values: np.ndarray, variables: Selection = EVERYTHING
) -> None:
    """``totals[variables, selection] += values``, where no entry is selected twice."""
    if isinstance(selection, slice):
        totals[variables, selection] += values
    else:
        for at, variable in zip(np.arange(len(totals))[variables], values, strict=True):
            np.add.at(totals[at], selection, variable)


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
    weight, later_weight : each kept row's weight, if there are any, and that of its later rows.
    """

    period: int
    rows: slice
    units: Selection
    kept: Selection
    kept_units: Selection
    out: slice
    later: np.ndarray
    weight: np.ndarray | None
    later_weight: np.ndarray

    def among(self, units: slice) -> tuple[slice, Selection]:
        """The kept rows of a range of units, and their units counted from its start."""
        return _among(self.kept_units, units)

    def scale(self, chunk: slice = EVERYTHING) -> np.ndarray:
        """What gives a forward deviation the variance of an error of weight 1."""
        later = self.later_weight[chunk]
        if self.weight is None:
            return np.sqrt(later / (later + 1))
        return (1 / self.weight[chunk] + 1 / later) ** -0.5

    def weigh(self, values: np.ndarray, chunk: slice = EVERYTHING) -> np.ndarray:
        """Multiply the kept rows' ``values`` by the root of their weights, in place."""
        if self.weight is not None:
            values *= np.sqrt(self.weight[chunk])
        return values


class SampleRows:
    """The layout of a sample sorted by period, then unit, in which each unit has two rows or more.

    ``periods`` lists every period, and ``steps`` those that keep a row after the transform.
    ``unit`` counts from 0 without holes, and ``given_units`` are the codes that it stands for.
    """

    def __init__(self, unit: np.ndarray, period: np.ndarray, weights: np.ndarray | None) -> None:
        counts = np.bincount(unit)
        self.given_units = np.flatnonzero(counts)
        self.n_units = len(self.given_units)
        self.unit = unit if counts.all() else (np.cumsum(counts > 0) - 1).take(unit)
        self.counts = counts[self.given_units]
        self.weights = weights
        self.n_rows = len(unit)
        self.n_transformed = self.n_rows - self.n_units
        bounds = [0, *(np.flatnonzero(period[1:] != period[:-1]) + 1).tolist(), len(unit)]
        self.periods: list[PeriodRows] = []
        later_rows = np.zeros(self.n_units)
        later_weights = np.zeros(self.n_units)
        end = self.n_transformed
        for stop, start in pairwise(reversed(bounds)):
            rows = slice(start, stop)
            units = EVERYTHING if stop - start == self.n_units else self.unit[rows]
            later = later_rows[units]
            kept: Selection = EVERYTHING if later.all() else np.flatnonzero(later)
            kept_units = units if kept is EVERYTHING else self.unit[rows][kept]
            later = later[kept]
            same = len(later) and later.min() == later.max()
            later = np.broadcast_to(float(later[0]), len(later)) if same else later.copy()
            weight = None if weights is None else weights[rows][kept]
            total = later if weights is None else later_weights[kept_units].copy()
            out = slice(end - len(later), end)
            step = PeriodRows(
                int(period[start]), rows, units, kept, kept_units, out, later, weight, total
            )
            self.periods.insert(0, step)
            end = out.start
            later_rows[units] += 1
            if weights is not None:
                later_weights[units] += weights[rows]
        self.steps = [step for step in self.periods if len(step.later)]
        self.balanced = self.n_rows == self.n_units * len(self.periods)

    @cached_property
    def units(self) -> Groups:
        """The unit of each transformed row."""
        return Groups(self.drop_last(self.unit), self.n_units, "unit")

    def weighted(self, values: np.ndarray, rows: slice) -> np.ndarray:
        """The ``values`` of some of the sample's rows, times their weights."""
        return values if self.weights is None else values * self.weights[rows]

    def untransformed(self) -> SampleRows:
        """The layout of a fit that keeps each unit's last row."""
        other = copy.copy(self)
        other.steps = [
            replace(
                step,
                kept=EVERYTHING,
                kept_units=step.units,
                out=step.rows,
                weight=None if self.weights is None else self.weights[step.rows],
            )
            for step in self.periods
        ]
        other.units = Groups(self.unit, self.n_units, "unit")
        return other

    def delayed(
        self, values: np.ndarray, delays: np.ndarray, transformed: bool = False
    ) -> np.ndarray:
        """Each variable as it was its own number of calendar periods earlier; 0 if absent then."""
        if not delays.any():
            return values
        places = {step.period: (step.rows, step.units) for step in self.periods}
        if transformed:
            places = {step.period: (step.out, step.kept_units) for step in self.steps}
        moved = values.copy()
        for at in np.flatnonzero(delays):
            for period, (rows, units) in places.items():
                by_unit = np.zeros(self.n_units)
                if earlier := places.get(period - delays[at]):
                    by_unit[earlier[1]] = values[at, earlier[0]]
                moved[at, rows] = by_unit[units]
        return moved

    def absent_next(self) -> np.ndarray:
        """1 for each row whose unit has none in the sample's next period, else 0."""
        absent = np.zeros(self.n_rows)
        for step, following in pairwise(self.periods):
            gone = np.ones(self.n_units)
            gone[following.units] = 0.0
            absent[step.rows] = select(gone, step.units)
        return absent

    def drop_last(self, values: np.ndarray) -> np.ndarray:
        """``values`` without each unit's last row; a view if the panel is balanced."""
        if self.balanced:
            return values[..., : self.steps[-1].rows.stop]
        parts = [select(values[..., step.rows], step.kept) for step in self.steps]
        return np.concatenate(parts, axis=-1)


def forward_deviations(values: np.ndarray, rows: SampleRows) -> np.ndarray:
    """Each row minus the mean of its unit's later rows (Arellano and Bover, 1995)."""
    count = len(rows.periods)
    deviations = np.empty((len(values), rows.n_transformed))

    def by_matrix(units: slice) -> None:
        before, after = (
            v.reshape(len(v), -1, rows.n_units)[..., units] for v in (values, deviations)
        )
        np.matmul(_forward_matrix(count), before, out=after)

    def by_running_sums(units: slice) -> None:
        later_sums = np.zeros((len(values), units.stop - units.start))
        for step in reversed(rows.periods):
            current = values[:, step.rows]
            if len(step.later):
                part, own = step.among(units)
                gaps = select(later_sums, own) / step.later_weight[part]
                np.subtract(select(current, narrow(step.kept, part)), gaps, out=gaps)
                np.multiply(gaps, step.scale(part), out=deviations[:, step.out][:, part])
            part, own = _among(step.units, units)
            added = slice(step.rows.start + part.start, step.rows.start + part.stop)
            add_at(later_sums, own, rows.weighted(current[:, part], added))

    alike = rows.balanced and rows.weights is None and count <= _FEW_PERIODS
    in_threads(by_matrix if alike else by_running_sums, chunks(rows.n_units))
    return deviations


def _forward_matrix(count: int) -> np.ndarray:
    """The forward deviations of ``count`` consecutive rows, as one matrix."""
    later = np.arange(count - 1, 0, -1)[:, None]
    shape = count - 1, count
    return (np.eye(*shape) - np.triu(np.ones(shape), 1) / later) * np.sqrt(later / (later + 1))


def backward_deviations(values: np.ndarray, rows: SampleRows) -> np.ndarray:
    """Each row minus the mean of its unit's rows so far, itself included, on the forward scale."""
    sums = np.zeros((len(values), rows.n_units))
    totals = np.zeros((1, rows.n_units))
    deviations = np.empty((len(values), rows.n_transformed))
    for step in rows.steps:
        current = select(values[:, step.rows], step.kept)
        weight = np.ones(len(step.later)) if step.weight is None else step.weight
        add_at(sums, step.kept_units, current if step.weight is None else current * weight)
        add_at(totals, step.kept_units, weight[None])
        means = select(sums, step.kept_units) / select(totals, step.kept_units)
        deviations[:, step.out] = (current - means) * np.sqrt(step.later / (step.later + 1))
    return deviations
