"""Check a wide frame of series, and their groups."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.data.date_codes import are_years, spell_dates
from spillpanel.data.frames import as_frame, column, index_level
from spillpanel.data.labels import match
from spillpanel.data.limits import check_entries
from spillpanel.data.periods import build_calendar
from spillpanel.data.spellings import as_dates, order_doubts, read_labels
from spillpanel.data.value_labels import codes_of, with_codes
from spillpanel.errors import SpillpanelError, counted, listed, shown, warn
from spillpanel.estimation.linear import inverse_norms
from spillpanel.formula import values as factor_values

MOST_REGRESSORS = 5000
# The longest break that is no gap, in ticks of each calendar that skips holidays.
_TWO_WEEKS = {"B": 10, "D": 14, "h": 14 * 24, "min": 14 * 24 * 60, "s": 14 * 24 * 3600}
_DATE_LIKE = re.compile(r"\d{1,2}[-/.]\d{1,2}[-/.]\d{2,4}")
_ROLE = "index of periods"
# Larger numbers are stamps like 202012011630, or seconds since 1970.
_MOST_ROWS = 10**8


def read_series(data: Any, time: Hashable | None, lags: int) -> tuple[pd.DataFrame, int]:
    """Finite floats in the order of time, and the number of empty rows cut from the two ends."""
    frame = _by_time(as_frame(data, "series"), time)
    if frame.columns.has_duplicates or frame.columns.nlevels > 1:
        raise SpillpanelError(
            f"Each series needs one plain name of its own, unlike {listed(frame.columns, 4)}. "
            "Rename the columns."
        )
    if frame.shape[1] < 2 or frame.shape[1] * lags > MOST_REGRESSORS:
        raise SpillpanelError(
            f"Connectedness takes at least 2 series, and at most {MOST_REGRESSORS:,} series times "
            f"lags, not {frame.shape[1]:,} with {counted(lags, 'lag')}. Give one column a series."
        )
    job = f"{len(frame):,} periods of {frame.shape[1]:,} series with {counted(lags, 'lag')}"
    check_entries(job, frame.size * lags, "Use fewer lags, series or periods.")
    values = np.column_stack([_numbers(frame, name) for name in frame.columns])
    filled = np.flatnonzero(~np.isnan(values).all(axis=1))
    rows = slice(filled[0], filled[-1] + 1) if len(filled) else slice(0, 0)
    series = pd.DataFrame(values[rows], frame.index[rows], frame.columns.copy())
    for bad, fault, remedy in (
        (np.isnan(values[rows]), "missing", "The method needs no gaps: fill them, or drop them"),
        (np.isinf(values[rows]), "infinite", "Correct them; a zero has no log"),
    ):
        if bad.any():
            row, at = np.argwhere(bad)[0]
            names = listed(series.columns[bad.any(axis=0)], 4)
            raise SpillpanelError(
                f"{counted(int(bad.sum()), 'value')} in {names} are {fault}, first "
                f"{shown(series.columns[at])} at {series.index[row]}. {remedy}."
            )
    if len(series) < lags + 3:
        raise SpillpanelError(f"The series have {len(series)} rows, and need at least {lags + 3}.")
    _refuse_dates_as_series(series)
    refuse_idle(series.to_numpy().T, series.columns)
    return series, len(frame) - len(series)


def refuse_idle(values: np.ndarray, names: pd.Index) -> None:
    """Refuse a series that is constant, or that repeats another up to scale and level."""
    constant = np.ptp(values, axis=1) <= 1e-13 * np.abs(values).max(axis=1)
    if constant.any():
        raise SpillpanelError(
            f"The series {listed(names[constant])} never changes, so it has no variance to share. "
            "Drop it, or use more periods."
        )
    centred = values - values.mean(axis=1, keepdims=True)
    gram = centred @ centred.T
    scale = inverse_norms(np.diag(gram))
    twins = np.argwhere(np.triu(np.abs(gram * np.outer(scale, scale)) > 1 - 1e-12, 1))
    if len(twins):
        first, second = names[twins[0]]
        raise SpillpanelError(
            f"The series {shown(second)} duplicates {shown(first)}, up to scale and level "
            f"({counted(len(twins), 'such pair')}). Drop one of them."
        )


def read_groups(groups: Any, names: pd.Index) -> pd.Series | None:
    """Each series' group, in the order of ``names``."""
    if groups is None:
        return None
    if isinstance(groups, Mapping | pd.Series):
        given = pd.Series(groups)
    elif np.ndim(groups) == 1 and len(groups) == len(names):
        given = pd.Series(list(groups), names)
    else:
        raise SpillpanelError(
            "Give groups= as a dict or Series from each series' name to its group, or as a list "
            f"with one for each of the {len(names):,} columns."
        )
    if given.index.has_duplicates or not given.map(pd.api.types.is_hashable).astype(bool).all():
        raise SpillpanelError("groups= must give each series one group, as in {'JPM': 'banks'}.")
    at = match(names, given.index, "the series", "groups=")
    found = pd.Series(given.array.take(at, allow_fill=True), names, name="group")
    if found.isna().any():
        raise SpillpanelError(
            f"groups= has no group for {counted(int(found.isna().sum()), 'column')}: "
            f"{listed(names[found.isna()])}. Index it by the series' names."
        )
    return found.astype(object)


def _by_time(frame: pd.DataFrame, time: Hashable | None) -> pd.DataFrame:
    dated = [name for name, dtype in frame.dtypes.items() if dtype.kind == "M"]
    time = dated[0] if time is None and len(dated) == 1 else time
    if time is not None:
        frame = frame.set_index(pd.Index(column(frame, time, "time column")))
        frame = frame.drop(columns=[time], errors="ignore")
    if frame.index.nlevels > 1:
        return frame.sort_index() if _are_years_and_parts(frame.index) else frame
    if _are_row_numbers(frame.index):
        return frame
    if frame.index.dtype.kind in "iuf" and frame.index.name is None:
        if frame.index.is_monotonic_increasing:
            return frame
        if _are_years(frame.index) and not spell_dates(frame.index.to_numpy(float)):
            warn(
                f"The rows are sorted by their unnamed index, as years from {frame.index.min()}. "
                "Confirm by naming the index, or keep their order with reset_index(drop=True)."
            )
    if frame.index.has_duplicates or frame.index.hasnans:
        first = frame.index[frame.index.duplicated() | frame.index.isna()][0]
        raise SpillpanelError(
            f"The index must name each period once, but has {shown(first)} twice or missing. Give "
            "one row a period, with one column a series."
        )
    if frame.index.dtype.kind in "iufmM":
        return frame.sort_index()
    labels = with_codes(frame.index, index_level(frame, 0))
    try:
        moments = read_labels(labels, _ROLE, None)
    except SpillpanelError:
        # Row names may be anything, but what is meant as dates must be put in order.
        if time is not None or all(_DATE_LIKE.match(str(label)) for label in frame.index):
            raise
        return frame
    if len(np.unique(moments)) < len(moments):
        twice = frame.index[pd.Index(moments).duplicated(keep=False)]
        raise SpillpanelError(
            f"The index spells a period in two ways, among {listed(twice, 4)}. Keep one row."
        )
    warn(*order_doubts(labels, moments, _ROLE))
    if codes_of(labels) is not None and moments.dtype.kind == "i":
        frame = frame.set_axis(labels)  # with the codes that put them in order
    return frame.take(np.argsort(moments))


def _are_row_numbers(index: pd.Index) -> bool:
    """Unnamed numbers that spell no dates may be left over from a sort, and say nothing of time."""
    if index.dtype.kind not in "iuf" or index.name is not None:
        return False
    if not len(index) or index.hasnans:
        return True
    numbers = index.to_numpy(float)
    years = _are_years(index) and index.is_unique
    return not (years or spell_dates(numbers) or numbers.min() > _MOST_ROWS)


def _are_years_and_parts(index: pd.MultiIndex) -> bool:
    numeric = all(level.dtype.kind in "iu" for level in index.levels)
    return numeric and len(index) > 0 and _are_years(index.get_level_values(0))


def _refuse_dates_as_series(series: pd.DataFrame) -> None:
    values = series.to_numpy()
    for at in np.flatnonzero(values.min(axis=0) >= 1700):
        numbers = values[:, at]
        steps = np.diff(np.sort(numbers))
        years = are_years(numbers) and not (numbers % 1).any() and np.mean(steps == 1) > 0.9
        if steps.all() and (years or spell_dates(numbers)):
            name = shown(series.columns[at])
            raise SpillpanelError(
                f"The column {name} holds dates like {numbers[0]:.10g}, and is no series. Pass "
                f"time={name}, or drop it."
            )


def rows_between(index: pd.Index, start: Any, end: Any) -> slice:
    """The rows from ``start`` to ``end``, both included. As text, '2009' is all of that year."""
    bounds = [bound for bound in (start, end) if bound is not None]
    as_text = all(isinstance(bound, str) for bound in bounds)
    textual = index.dtype.kind in "OU" and not isinstance(index, pd.PeriodIndex)
    dates = as_dates(index) if as_text and textual else None
    if dates is None:
        return index.slice_indexer(start, end)

    def moment(bound: str | None) -> Any:
        if bound in index:
            return dates[index.get_loc(bound)]
        if bound is not None and _DATE_LIKE.match(bound):
            return read_labels(index.append(pd.Index([bound])), _ROLE)[-1]
        return bound

    return dates.slice_indexer(moment(start), moment(end))


def _order_doubts(index: pd.Index) -> list[str]:
    """Labels with digits are probably dates, which may run backwards."""
    # Numbers are sorted, and dates with an unclear day were settled by all rows or refused.
    if index.dtype.kind not in "OU" or _DATE_LIKE.match(str(index[0])):
        return []
    if not all(re.search(r"\d", str(label)) for label in index):
        return []
    try:
        read_labels(index, _ROLE)
    except SpillpanelError:
        return [
            f"The rows are taken in their given order, from {shown(index[0])} to "
            f"{shown(index[-1])}, as these labels cannot be read as periods. If the oldest row is "
            "first, confirm with reset_index(drop=True). If not, index the rows by dates."
        ]
    return []


def gap_doubts(index: pd.Index) -> list[str]:
    """A missing week, month or year is a gap. Daily data may skip up to two weeks."""
    if index.nlevels > 1 or _are_row_numbers(index):
        return []
    if index.name is None and _are_years(index) and not spell_dates(index.to_numpy(float)):
        return []  # or a window of a long series' row numbers
    try:
        calendar, periods = build_calendar(index, None, _ROLE)
    except SpillpanelError:
        return _order_doubts(index)
    steps = np.diff(periods)
    if calendar.base in _TWO_WEEKS:
        # Dates that are weeks apart as a rule are no daily data.
        longest = max(_TWO_WEEKS[calendar.base] / calendar.step, 2 * np.median(steps))
    elif calendar.base in ("Y", "Q", "M", "W") or _are_years(index):
        longest = 1
    else:
        return []
    gaps = np.flatnonzero(steps > longest)
    if not len(gaps):
        return []
    return [
        f"The series have {counted(len(gaps), 'gap')} in time, first after "
        f"{calendar.label(periods[gaps[0]])}. The rows on either side count as consecutive. "
        "Fill the gaps, or fit each unbroken stretch with subperiods()."
    ]


def _are_years(index: pd.Index) -> bool:
    return index.dtype.kind in "iuf" and are_years(index.to_numpy(float))


def _numbers(frame: pd.DataFrame, name: Hashable) -> np.ndarray:
    values = factor_values.from_series(column(frame, name))
    if not factor_values.is_numeric(values):
        error = factor_values.text_error(values, f"The series {shown(name)}")
        raise SpillpanelError(f"{error} If it holds the dates, pass time={shown(name)}.")
    return values.astype(float)
