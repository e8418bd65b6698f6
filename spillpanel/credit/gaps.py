"""Fill short gaps in a panel, or balance it, and say what changed."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.credit.columns import Names, name_list, numbers
from spillpanel.data.frames import column
from spillpanel.data.panel import Panel, as_panel
from spillpanel.data.row_index import RowIndex
from spillpanel.errors import SpillpanelError, check_count, counted, listed, shown


@dataclass(frozen=True, repr=False)
class Repair:
    """What `fill_gaps` or `balance` did. It prints as its ``report``.

    Attributes
    ----------
    data : DataFrame
        The new data.
    changes : DataFrame
        A row for each filled value, or for each dropped unit.
    report : str

    Examples
    --------
    >>> import pandas as pd
    >>> from spillpanel import credit
    >>> banks = pd.DataFrame({"bank": ["a", "a", "b"], "year": [2005, 2006, 2006]})
    >>> credit.balance(banks, unit="bank", time="year").changes
      bank  periods_lacking
    0    b                1
    """

    data: pd.DataFrame
    changes: pd.DataFrame
    report: str

    def __repr__(self) -> str:
        return self.report


def fill_gaps(
    data: Any,
    columns: Names,
    max_gap: int = 1,
    *,
    unit: Hashable | None = None,
    time: Hashable | None = None,
    carry: Names = (),
    freq: int | str | None = None,
) -> Repair:
    """Fill short gaps on a straight line, adding rows where a unit has none.

    Longer gaps, and periods before a unit's first value or after its last, stay as they are.

    Parameters
    ----------
    data : DataFrame or Panel
        One row for each unit and period.
    columns : str or list
        The columns of numbers to fill.
    max_gap : int
        The most periods in a row to fill.
    unit, time : str, optional
        The columns that hold the ids, as in `Panel`.
    carry : str or list
        Columns, such as the industry, that a new row copies from the unit's row before. Its
        other columns are missing.
    freq : int or str, optional
        The step between periods, as in `Panel`.

    Returns
    -------
    Repair
        The new data, sorted by unit and period, and a list of the filled values.

    Examples
    --------
    >>> import pandas as pd
    >>> from spillpanel import credit
    >>> banks = pd.DataFrame({"bank": "a", "year": [2005, 2006, 2008], "equity": [1, 2, 5]})
    >>> credit.fill_gaps(banks, "equity", unit="bank", time="year").changes
      bank  year  column  value
    0    a  2007  equity    3.5
    """
    panel = as_panel(data, unit, time, freq)
    names = name_list(columns)
    max_gap = check_count("max_gap", max_gap)
    rows = panel._rows
    if not names or {panel.unit, panel.time} & set(names):
        raise SpillpanelError(
            "Name at least one column to fill, and neither the unit nor the time."
        )
    span = int(rows.period[-1]) + 1
    by_unit = np.argsort(rows.unit, kind="stable")
    keys = (rows.unit * span + rows.period).take(by_unit)
    fills = {n: _interpolate(keys, numbers(panel, n).take(by_unit), span, max_gap) for n in names}
    all_keys = np.unique(np.concatenate([keys, *(filled for filled, _ in fills.values())]))
    frame = _with_rows(panel, rows.order.take(by_unit), keys, all_keys, name_list(carry))
    changes = []
    for name, (filled, values) in fills.items():
        at = np.searchsorted(all_keys, filled)
        if len(at):
            series = frame[name].to_numpy(float, copy=True, na_value=np.nan)
            series[at] = values
            frame[name] = series
        changes.append(frame[[panel.unit, panel.time]].iloc[at].assign(column=name, value=values))
    counts = ", ".join(f"{len(fills[name][0]):,} of {shown(name)}" for name in names)
    listing = pd.concat(changes, ignore_index=True)
    report = (
        f"Filled {counted(len(listing), 'value')} ({counts}) in gaps of up to "
        f"{counted(max_gap, 'period')}, and added {counted(len(all_keys) - len(keys), 'row')}."
    )
    if len(listing):
        report += " A filled value uses a later one, so compare with a fit on the unfilled data."
    levels = _levels(panel._frame)
    return Repair(frame.set_index(levels) if levels else frame, listing, report)


def _interpolate(
    keys: np.ndarray, values: np.ndarray, span: int, max_gap: int
) -> tuple[np.ndarray, np.ndarray]:
    """The keys inside short gaps, and their values. A key is ``unit * span + period``."""
    keys = keys[~np.isnan(values)]
    values = values[~np.isnan(values)]
    lengths = np.diff(keys) - 1
    lengths[(np.diff(keys // span) > 0) | (lengths > max_gap)] = 0
    before = np.repeat(np.arange(len(lengths)), lengths)
    steps = np.arange(len(before)) - (np.cumsum(lengths) - lengths).take(before) + 1
    slopes = (values[before + 1] - values[before]) / (lengths[before] + 1)
    return keys[before] + steps, values[before] + steps * slopes


def _levels(frame: pd.DataFrame) -> list[Hashable]:
    return [name for name in frame.index.names if name is not None and name not in frame.columns]


def _with_rows(
    panel: Panel, order: np.ndarray, keys: np.ndarray, all_keys: np.ndarray, carry: list[Any]
) -> pd.DataFrame:
    """The data, sorted by unit and period, with a row for each of ``all_keys``."""
    if panel.unit is None or panel.time is None:
        raise SpillpanelError("Name the index levels, as in frame.rename_axis(['bank', 'year']).")
    levels = _levels(panel._frame)
    old = (panel._frame.reset_index(levels) if levels else panel._frame).reset_index(drop=True)
    before = np.searchsorted(keys, all_keys, side="right") - 1
    new = keys.take(before) != all_keys
    frame = old.reindex(np.where(new, -1, order.take(before))).reset_index(drop=True)
    for name in [panel.unit, panel.time, *carry]:
        frame[name] = column(old, name, "carry= column").array.take(order.take(before))
    if new.any():
        span = int(panel._rows.period[-1]) + 1
        periods, codes = np.unique(all_keys[new] % span, return_inverse=True)
        labels = _period_labels(panel._rows, periods)
        times = frame[panel.time]
        if times.dtype == "category" and not labels.isin(times.cat.categories).all():
            frame[panel.time] = times.astype(labels.dtype)
        frame.loc[new, panel.time] = labels.astype(frame[panel.time].dtype).take(codes).array
    return frame


def _period_labels(rows: RowIndex, periods: np.ndarray) -> pd.Index:
    labels = rows.period_labels
    calendar = rows.calendar
    unseen = np.setdiff1d(periods, labels.index)
    if not len(unseen):
        return pd.Index(labels.loc[periods])
    if labels.dtype.kind in "iuf" and calendar.coding is None:
        return pd.Index(calendar.origin + periods * calendar.step)
    raise SpillpanelError(
        f"No unit has a row in {listed(map(calendar.label, unseen))}, so the data do not show how "
        "to spell it. Add one such row, with missing values, or give the periods as integers."
    )


def balance(
    data: Any,
    columns: Names = (),
    *,
    unit: Hashable | None = None,
    time: Hashable | None = None,
    freq: int | str | None = None,
) -> Repair:
    """Keep the units that have a row in every period, with a value in each of ``columns``.

    The models do not need this. It reproduces studies whose estimators did.

    Parameters
    ----------
    data : DataFrame or Panel
        One row for each unit and period.
    columns : str or list
        The columns that may not be missing.
    unit, time : str, optional
        The columns that hold the ids, as in `Panel`.
    freq : int or str, optional
        The step between periods, as in `Panel`.

    Returns
    -------
    Repair
        The rows that are kept, and a list of the dropped units.

    Examples
    --------
    >>> import pandas as pd
    >>> from spillpanel import credit
    >>> banks = pd.DataFrame({"bank": ["a", "a", "b"], "year": [2005, 2006, 2006]})
    >>> credit.balance(banks, unit="bank", time="year")
    Kept 1 of 2 units, complete in all 2 periods, and dropped 1 row.
    """
    panel = as_panel(data, unit, time, freq)
    rows = panel._rows
    complete = np.ones(len(panel), dtype=bool)
    for name in name_list(columns):
        complete &= column(panel._frame, name).notna().to_numpy().take(rows.order)
    lacking = len(rows.blocks) - np.bincount(rows.unit[complete], minlength=len(rows.units))
    if lacking.all():
        fewest, period = min((int(complete[block].sum()), p) for p, block in rows.blocks.items())
        raise SpillpanelError(
            f"No unit is complete in all {len(rows.blocks)} periods; {rows.calendar.label(period)} "
            f"has {counted(fewest, 'complete row')}. Drop the sparse periods first."
        )
    kept = np.empty(len(panel), dtype=bool)
    kept[rows.order] = lacking.take(rows.unit) == 0
    changes = pd.Series(lacking, rows.units, name="periods_lacking")[lacking > 0].reset_index()
    report = (
        f"Kept {len(lacking) - len(changes):,} of {counted(len(lacking), 'unit')}, complete in all "
        f"{counted(len(rows.blocks), 'period')}, and dropped {counted(int((~kept).sum()), 'row')}."
    )
    return Repair(panel._frame[kept].copy(), changes, report)
