"""Where each unit and period of a panel is."""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.data.periods import Calendar
from spillpanel.errors import SpillpanelError
from spillpanel.threads import in_threads

# A units-by-periods look-up table pays off while it has at most this many slots per row.
_SLOTS_PER_ROW = 4
_PIECE = 2048
_CACHED_ROWS = 100_000
_FEW_PERIODS = 50


class RowIndex:
    """A panel's rows sorted by period, then unit: the order of every internal array.

    Attributes
    ----------
    unit, period : each sorted row's codes.
    blocks : the slice of sorted rows for each period that has any.
    """

    def __init__(
        self,
        unit: np.ndarray,
        period: np.ndarray,
        units: pd.Index,
        period_labels: pd.Series,
        calendar: Calendar,
    ) -> None:
        self.units = units
        self.period_labels = period_labels
        self.calendar = calendar
        present = period_labels.index.to_numpy()
        slots = (int(present[-1]) + 1) * len(units)
        if slots > 2**62:
            raise SpillpanelError(
                f"The periods span {present[-1]:,} steps of {calendar.describe_step()}. Check the "
                "time column, or give the step with freq=."
            )
        self._comes_as_table = _is_table(unit, period, len(units), present)
        self.has_duplicates = False
        if self._comes_as_table:
            self.unit = np.tile(np.arange(len(units)), len(present))
            bounds = np.arange(len(present) + 1) * len(units)
        else:
            bounds = self._sort_rows(period * len(units) + unit, slots, present * len(units))
        self.period = np.repeat(present, np.diff(bounds))
        blocks = map(slice, bounds[:-1].tolist(), bounds[1:].tolist())
        self.blocks = dict(zip(present.tolist(), blocks, strict=True))

    def _sort_rows(self, keys: np.ndarray, slots: int, first_keys: np.ndarray) -> np.ndarray:
        """Set `order` and ``unit`` from each row's slot in a table, and return periods' bounds."""
        if slots <= _SLOTS_PER_ROW * len(keys):
            table = np.full(slots, -1)
            table[keys] = np.arange(len(keys))
            keys_sorted = np.flatnonzero(table >= 0)
            self.order = table if len(keys_sorted) == slots else table.take(keys_sorted)
            self.has_duplicates = len(keys_sorted) < len(keys)
        else:
            self.order = np.argsort(keys)
            keys_sorted = keys.take(self.order)
            self.has_duplicates = not np.diff(keys_sorted).all()
        bounds = np.append(np.searchsorted(keys_sorted, first_keys), len(keys_sorted))
        self.unit = keys_sorted
        for first, (start, stop) in zip(first_keys.tolist(), pairwise(bounds), strict=True):
            self.unit[start:stop] -= first
        return bounds

    @cached_property
    def order(self) -> np.ndarray:
        """The caller's position of each sorted row. For a table, it waits until it is needed."""
        return _transposed(np.arange(len(self)).reshape(len(self.units), -1)).ravel()

    @classmethod
    def numbered(cls, size: int, period_labels: pd.Series, calendar: Calendar) -> RowIndex:
        """One period whose rows are their own units, without the memory that sorting takes."""
        one = np.zeros(1, dtype=np.intp)
        index = cls(one, one, pd.RangeIndex(1), period_labels, calendar)
        index.units = pd.RangeIndex(size)
        index.blocks = {0: slice(0, size)}
        index.order = index.unit = np.arange(size)
        index.period = np.broadcast_to(one, size)
        return index

    def __len__(self) -> int:
        return len(self.unit)

    def sort(self, values: Any) -> Any:
        """A column of the caller's, in this order."""
        if isinstance(values, np.ndarray) and values.ndim == 1 and self._comes_as_table:
            return _transposed(values.reshape(len(self.units), -1)).ravel()
        pieces = len(self) // _CACHED_ROWS
        if not isinstance(values, np.ndarray) or pieces < 2 or len(self.blocks) > _FEW_PERIODS:
            return values.take(self.order)
        # Data come unit by unit, so the same part of every period reads the same cached memory.
        result = np.empty_like(values)
        edges = [np.linspace(b.start, b.stop, pieces + 1).astype(int) for b in self.blocks.values()]

        def copy(piece: int) -> None:
            for start, stop in (bounds[piece : piece + 2] for bounds in edges):
                values.take(self.order[start:stop], out=result[start:stop], mode="clip")

        in_threads(copy, range(pieces))
        return result

    def by_unit(self, values: np.ndarray, period: int, fill: float = np.nan) -> np.ndarray:
        """One period's ``values`` with an entry for every unit; ``fill`` for the absent."""
        block = self.blocks.get(period, slice(0, 0))
        if block.stop - block.start == len(self.units):
            return values[block]
        spread = np.full(len(self.units), fill, dtype=values.dtype)
        spread[self.unit[block]] = values[block]
        return spread

    def on_rows(self, by_unit: np.ndarray, period: int) -> np.ndarray:
        """The reverse of `by_unit`."""
        block = self.blocks[period]
        full = block.stop - block.start == len(self.units)
        return by_unit if full else by_unit.take(self.unit[block])

    def earlier(self, values: np.ndarray, steps: int, fill: float = np.nan) -> np.ndarray:
        """Each row's own unit's value ``steps`` periods before, by the calendar."""
        shifted = np.empty_like(values)
        for period, block in self.blocks.items():
            shifted[block] = self.on_rows(self.by_unit(values, period - steps, fill), period)
        return shifted


def _is_table(unit: np.ndarray, period: np.ndarray, n_units: int, periods: np.ndarray) -> bool:
    """Whether the caller's rows are a full table of units by periods, unit after unit."""
    if len(unit) != n_units * len(periods):
        return False
    each_unit = unit.reshape(n_units, -1) == np.arange(n_units)[:, None]
    return bool(each_unit.all() and (period.reshape(n_units, -1) == periods).all())


def _transposed(table: np.ndarray) -> np.ndarray:
    """The transpose of a tall array, copied in cache-sized pieces."""
    result = np.empty(table.shape[::-1], dtype=table.dtype)

    def copy(start: int) -> None:
        result[:, start : start + _PIECE] = table[start : start + _PIECE].T

    in_threads(copy, range(0, len(table), _PIECE))
    return result
