"""Fiscal years of 52 or 53 weeks, with their quarters and months, which end on one weekday."""

from typing import NamedTuple

import numpy as np

_MONTH = 365.2425 / 12
_WEEK = 7


class FiscalWeeks(NamedTuple):
    """The calendar's unit, and the days by which a period may run into the next one."""

    base: str
    overrun: int


def find_fiscal_weeks(days: np.ndarray) -> FiscalWeeks | None:
    """The calendar of sorted, distinct ``days``, if whole weeks make up its periods."""
    elapsed = (days - days[0]).astype(np.int64)
    day_step = np.gcd.reduce(elapsed)
    if len(days) < 2 or day_step % _WEEK:
        return None
    # Months of 4, 4 and 5 weeks stray further from the calendar than years and quarters do.
    for base, months, drift in (("Y", 12, 10), ("Q", 3, 10), ("M", 1, 14)):
        counts = np.round(elapsed / (months * _MONTH))
        regular = np.diff(counts).all() and np.ptp(elapsed - counts * months * _MONTH) <= drift
        if not regular or (base == "M" and day_step > _WEEK):
            continue
        for overrun in (0, _WEEK):
            ticks = (days - overrun).astype("datetime64[M]").astype(np.int64) // months
            if np.array_equal(ticks - ticks[0], counts):
                return FiscalWeeks(base, overrun)
    return None


def year_overrun(days: np.ndarray) -> int:
    """A week if, among many firms' year ends, some fall now before and now after New Year."""
    since_new_year = (days - days.astype("datetime64[Y]")).astype(np.int64)
    early = days[since_new_year < _WEEK]
    late = days[since_new_year >= 365 - _WEEK]
    # Dates all through January are no year ends, and 1 January alone rather starts a year.
    crowded = ((since_new_year >= _WEEK) & (since_new_year < 3 * _WEEK)).any()
    if crowded or not since_new_year[since_new_year < _WEEK].any():
        return 0
    neighbours = early[:, None] + _WEEK * np.array([-53, -52, 52, 53])
    return _WEEK if np.isin(neighbours, late).any() else 0
