"""A table with one row for each unit and period."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.data.frames import as_frame, column, index_level, snapshot
from spillpanel.data.labels import encode, encode_ids, encode_units
from spillpanel.data.periods import build_calendar
from spillpanel.data.row_index import RowIndex
from spillpanel.data.similar import similar_doubts, similar_groups
from spillpanel.errors import SpillpanelError, counted, shown, warn

_TIME_NAMES = frozenset({"t", "time", "period", "date", "year", "quarter", "month", "week", "day"})


class Panel:
    """Units observed over periods. The caller's frame is never changed.

    Parameters
    ----------
    frame : DataFrame
        A pandas or polars frame with one row per unit and period, in any order.
    unit, time : str, optional
        The columns, or index levels, that identify a row. Leave both out for a frame with
        a (unit, time) index.
    freq : int or str, optional
        The step between periods: a whole number for integer periods, or ``"Y"``, ``"Q"``,
        ``"M"``, ``"W"``, ``"B"``, ``"D"`` or a multiple like ``"5Y"``. Inferred by default.

    Notes
    -----
    Besides integers, dates and labels like ``"2020Q1"``, these are read as periods:

    - Two-digit years, as in ``"Jan-90"``, ``"1Q90"`` or ``"31/03/20"``. The last year falls in 1950
      to 2049, and the others leave no jump.
    - Day and month in either order. Over several years, a field that is always 1 is the day.
    - Year ends 52 or 53 weeks apart: 2013-12-28 and 2015-01-03 are 2013 and 2014. Likewise quarters
      and months of whole weeks.
    - Decimal years, like ``2000.25`` or ``2000.08``: quarters or months, which may be rounded.
    - Times with an offset from UTC. Days follow the wall clock, and hours UTC.
    - A spreadsheet's serial dates, like ``43831``, if all start a month or all end one. This warns,
      unless you give ``freq``.
    - Stata's value labels: ``"Wave 1"`` goes by its code, if the frame comes from `read_table`.

    Examples
    --------
    >>> import pandas as pd
    >>> import spillpanel as spp
    >>> frame = pd.DataFrame({"bank": ["a", "a", "b"], "when": ["2020Q4", "2021Q1", "2021Q1"]})
    >>> spp.Panel(frame, "bank", "when")
    <Panel: 3 rows, 2 units, 2 periods (2020Q4 to 2021Q1, step 1 quarter)>
    """

    _doubts: tuple[str, ...] = ()

    def __init__(
        self,
        frame: Any,
        unit: Hashable | None = None,
        time: Hashable | None = None,
        freq: int | str | None = None,
    ) -> None:
        self._frame = snapshot(as_frame(frame, "data"))
        self._arguments = (unit, time, freq)
        if not len(self._frame):
            raise SpillpanelError("The data have no rows. Check the filter that produced them.")
        units, times = _identifiers(self._frame, unit, time)
        unit_role = f"unit column {shown(units.name)}"
        unit_codes, unit_labels = encode_units(units, unit_role)
        time_role = f"time column {shown(times.name)}"
        time_codes, time_labels = encode_ids(times, time_role)
        calendar, periods = build_calendar(time_labels, freq, time_role)
        in_order = np.array_equal(periods, np.arange(len(periods)))
        period_codes = time_codes if in_order else periods.take(time_codes)
        distinct, first = np.unique(periods, return_index=True)
        unit_labels = unit_labels.rename(units.name)
        period_labels = pd.Series(time_labels[first], index=distinct, name=times.name)
        self._rows = RowIndex(unit_codes, period_codes, unit_labels, period_labels, calendar)
        if self._rows.has_duplicates:
            repeated = pd.DataFrame({"unit": unit_codes, "time": period_codes}).duplicated()
            at = int(repeated.argmax())
            merged = freq is not None and len(distinct) < len(periods)
            raise SpillpanelError(
                f"The data hold {counted(int(repeated.sum()), 'duplicate row')} for a unit and "
                f"period, first for unit {shown(units.iloc[at])} in {shown(times.iloc[at])}. Keep "
                "one row for each pair, with drop_duplicates or by aggregating."
                + (f" With freq={shown(freq)}, several dates share a period." if merged else "")
            )
        self._doubt(*similar_doubts(unit_labels, unit_role), *calendar.doubts)

    def _doubt(self, *doubts: str) -> None:
        self._doubts += doubts
        warn(*doubts)

    @property
    def frame(self) -> pd.DataFrame:
        """A copy of the data, in the caller's order."""
        return snapshot(self._frame)

    @property
    def unit(self) -> Hashable:
        """The name of the unit column."""
        return self._rows.units.name

    @property
    def time(self) -> Hashable:
        """The name of the time column."""
        return self._rows.period_labels.name

    @property
    def units(self) -> pd.Index:
        """The distinct units, sorted."""
        return self._rows.units.copy()

    @property
    def periods(self) -> pd.Index:
        """The periods that have rows, in calendar order and in the caller's spelling."""
        return pd.Index(self._rows.period_labels)

    @property
    def similar_ids(self) -> dict[Hashable, list[tuple[Any, ...]]]:
        """For each column of text that has any, the sets of nearly equal ids.

        They differ only in letter case, spacing, Unicode form or a last full stop.
        """
        frame = self._frame
        levels = [index_level(frame, position) for position in range(frame.index.nlevels)]
        found = {}
        for values in (*levels, *(values for _, values in frame.items())):
            if values.dtype.kind in "OU":
                texts = values[values.map(lambda value: isinstance(value, str)).eq(True).to_numpy()]
                found[values.name] = similar_groups(encode(texts)[1])
        return {name: groups for name, groups in found.items() if groups}

    def __len__(self) -> int:
        return len(self._frame)

    def __repr__(self) -> str:
        rows = self._rows
        return (
            f"<Panel: {counted(len(self), 'row')}, {counted(len(rows.units), 'unit')}, "
            f"{counted(len(rows.period_labels), 'period')} ({rows.calendar.label(0)} to "
            f"{rows.calendar.label(rows.period[-1])}, step {rows.calendar.describe_step()})>"
        )

    def _series(self, values: np.ndarray, rows: np.ndarray, name: str) -> pd.Series:
        """Values for some of the sorted ``rows``, in the caller's index and order."""
        slots = np.full(len(self), -1)
        slots[self._rows.order.take(rows)] = np.arange(len(rows))
        used = slots >= 0
        return pd.Series(values.take(slots[used]), index=self._frame.index[used], name=name)

    def __reduce__(self) -> tuple[Any, ...]:
        # Only the inputs are stored, so stored panels outlive changes to the index.
        return Panel, (self._frame, *self._arguments)


def as_panel(
    data: Any,
    unit: Hashable | None = None,
    time: Hashable | None = None,
    freq: int | str | None = None,
) -> Panel:
    """What every panel model does with its ``data``, ``unit``, ``time`` and ``freq``."""
    if not isinstance(data, Panel):
        return Panel(data, unit, time, freq)
    if unit not in (None, data.unit) or time not in (None, data.time) or freq is not None:
        raise SpillpanelError(
            f"The data are already a Panel of {shown(data.unit)} by {shown(data.time)}. Leave "
            "out unit=, time= and freq=, or pass the frame itself."
        )
    return data


def _looks_like_time(level: pd.Index) -> bool:
    dated = level.dtype.kind == "M" or isinstance(level, pd.PeriodIndex)
    return dated or str(level.name).lower() in _TIME_NAMES


def _identifiers(
    frame: pd.DataFrame, unit: Hashable | None, time: Hashable | None
) -> tuple[pd.Series, pd.Series]:
    if unit is None and time is None and frame.index.nlevels == 2:
        units, times = (frame.index.get_level_values(level) for level in (0, 1))
        if _looks_like_time(units) and not _looks_like_time(times):
            raise SpillpanelError(
                f"The index levels {shown(tuple(frame.index.names))} seem to be (time, unit), but "
                "the unit must come first. Use frame.swaplevel(), or name the levels with unit= "
                "and time=."
            )
        return index_level(frame, 0), index_level(frame, 1)
    if unit is None or time is None:
        raise SpillpanelError(
            "Name the columns that identify a row with unit= and time=, or pass a frame with "
            "a (unit, time) index."
        )
    units = column(frame, unit, "unit column")
    times = column(frame, time, "time column")
    if unit == time:
        raise SpillpanelError(f"unit= and time= both name {shown(unit)}. Name two columns.")
    return units, times
