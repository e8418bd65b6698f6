"""Check a wide frame of series, and their groups."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.data.frames import as_frame, column
from spillpanel.data.labels import match
from spillpanel.data.limits import check_entries
from spillpanel.data.periods import build_calendar
from spillpanel.data.spellings import read_labels
from spillpanel.errors import SpillpanelError, counted, listed, shown
from spillpanel.estimation.linear import inverse_norms
from spillpanel.formula import values as factor_values

MOST_REGRESSORS = 5000
# The longest break that is no gap, in ticks of each calendar that skips holidays.
_TWO_WEEKS = {"B": 10, "D": 14, "h": 14 * 24, "min": 14 * 24 * 60, "s": 14 * 24 * 3600}
_DATE_LIKE = re.compile(r"\d{1,2}[-/.]\d{1,2}[-/.]\d{2,4}")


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
    # Unnamed row numbers may be left over from a sort, so they say nothing of time.
    if frame.index.nlevels > 1 or (frame.index.dtype.kind in "iuf" and frame.index.name is None):
        return frame
    if frame.index.has_duplicates or frame.index.hasnans:
        first = frame.index[frame.index.duplicated() | frame.index.isna()][0]
        raise SpillpanelError(
            f"The index must name each period once, but has {shown(first)} twice or missing. Give "
            "one row a period, with one column a series."
        )
    if frame.index.dtype.kind in "iufmM":
        return frame.sort_index()
    try:
        moments = read_labels(frame.index, "index of periods", None)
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
    return frame.take(np.argsort(moments))


def gap_doubts(index: pd.Index) -> list[str]:
    """A missing week, month or year is a gap. Daily data may skip up to two weeks."""
    if index.nlevels > 1 or (index.dtype.kind in "iuf" and index.name is None):
        return []
    try:
        calendar, periods = build_calendar(index, None, "index of periods")
    except SpillpanelError:
        return []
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
    return index.dtype.kind in "iuf" and index.min() >= 1700 and index.max() <= 2200


def _numbers(frame: pd.DataFrame, name: Hashable) -> np.ndarray:
    values = factor_values.from_series(column(frame, name))
    if not factor_values.is_numeric(values):
        error = factor_values.text_error(values, f"The series {shown(name)}")
        raise SpillpanelError(f"{error} If it holds the dates, pass time={shown(name)}.")
    return values.astype(float)
