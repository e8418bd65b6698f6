"""Numbers that stand for dates: codes like 202003, decimal years and a spreadsheet's serials."""

import datetime

import numpy as np
import pandas as pd

from spillpanel.errors import SpillpanelError, shown

SERIAL = "serial"
# For each code, the divisor that splits off the year, and the months in one part.
_CODINGS = {"yyyyq": (10, 3), "yyyyqq": (100, 3), "yyyymm": (100, 1)}
_SERIAL_ZERO = np.datetime64("1899-12-30")
_FIRST_SERIAL = 3000  # in 1908; anything smaller may be a year
_LAST_SERIAL = 73050  # the end of 2099


def are_years(numbers: np.ndarray) -> bool:
    return bool(numbers.min() >= 1700 and numbers.max() < 2201)


def find_coding(numbers: np.ndarray, base: str | None, role: str) -> str | None:
    """The code, such as ``yyyymm``, in which all ``numbers`` spell dates. ``base`` is a hint."""
    if decode(numbers, "yyyymmdd") is not None:
        return "yyyymmdd"
    if decode(numbers, "yyyyq") is not None:
        if base != "Q" and parts_in_year(*np.divmod(numbers, 10)) in (2, 3):
            raise unclear_parts(numbers.max(), role, "freq='Q' if they are quarters")
        return "yyyyq"
    if _are_serial_months(numbers):
        return SERIAL
    if decode(numbers, "yyyymm") is None:
        weekly = base == "W" or (base is None and parts_in_year(*np.divmod(numbers, 100)) >= 52)
        dates = decode(numbers, "yyyyww") if weekly else None
        if dates is None:
            return None
        check_weeks(dates, role)
        return "yyyyww"
    if decode(numbers, "yyyyqq") is None or base == "M":
        return "yyyymm"
    if base == "Q":
        return "yyyyqq"
    if np.ptp(numbers // 100) > 0 and (numbers % 100).max() == 4 and np.ptp(numbers % 100) > 0:
        raise SpillpanelError(
            f"The {role} holds values like {numbers.max()}, which could be quarters or the "
            "months January to April. Say which with freq='Q' or freq='M'."
        )
    if parts_in_year(*np.divmod(numbers, 100)) in (2, 3):
        raise unclear_parts(numbers.max(), role, "freq='M' if they are months")
    return "yyyymm"


def spell_dates(numbers: np.ndarray) -> bool:
    """Whether numbers that nobody has called periods can hardly be anything else."""
    if not len(numbers) or not 1700 <= numbers.min() <= numbers.max() < 2**62:
        return False
    if (numbers % 1).any():
        return len(numbers) > 8 and decimal_years(numbers) is not None
    whole = numbers.astype(np.int64)
    try:
        return find_coding(whole, None, "") is not None or _are_serial_weekdays(whole)
    except SpillpanelError:
        return True  # dates in any case, though of an unclear step


def _are_serial_months(numbers: np.ndarray) -> bool:
    if not np.ptp(numbers) or decode(numbers, SERIAL) is None:
        return False
    days = _SERIAL_ZERO + numbers
    return are_month_starts(days) or are_month_starts(days + 1)


def _are_serial_weekdays(numbers: np.ndarray) -> bool:
    if len(numbers) < 60 or decode(numbers, SERIAL) is None:
        return False
    return set((numbers % 7).tolist()) == {2, 3, 4, 5, 6}  # day 0 was a Saturday


def are_month_starts(dates: np.ndarray) -> bool:
    return bool((dates == dates.astype("datetime64[M]")).all())


def parts_in_year(years: np.ndarray, parts: np.ndarray) -> int:
    """The highest part, if some year ends on it and the next starts on part 1; else 0."""
    restarts = np.isin(years[parts == parts.max()] + 1, years[parts == 1]).any()
    return int(parts.max()) if restarts else 0


def unclear_parts(example: object, role: str, otherwise: str) -> SpillpanelError:
    return SpillpanelError(
        f"The {role} holds values like {shown(example)}, which do not say into how many parts a "
        f"year is split. Spell them like '2020h1' or '2020Q1', number the periods, or pass "
        f"{otherwise}."
    )


def check_weeks(mondays: np.ndarray, role: str) -> None:
    """Refuse weeks that seem to be counted 52 to a year, which would leave a false gap."""
    dates = pd.DatetimeIndex(np.unique(mondays))
    weeks = dates.isocalendar()["week"].to_numpy(int)
    skips = (weeks[:-1] == 52) & (weeks[1:] == 1) & (np.diff(dates) == np.timedelta64(14, "D"))
    if skips.any() and weeks.max() == 52:
        raise SpillpanelError(
            f"The {role} has no week 53 of {dates[skips.argmax()].year}, which the ISO calendar "
            "has. If your years have 52 weeks, as in Stata, number them as 52 * year + week; if "
            "that week is really missing, give dates."
        )


def decode(numbers: np.ndarray, coding: str) -> np.ndarray | None:
    """Whole ``numbers`` as dates, or None unless all of them fit ``coding``."""
    if coding == SERIAL:
        fit = numbers.min() >= _FIRST_SERIAL and numbers.max() <= _LAST_SERIAL
        return (_SERIAL_ZERO + numbers).astype("datetime64[s]") if fit else None
    divisor, months = _CODINGS.get(coding, (100 if coding == "yyyyww" else 10_000, 0))
    years, parts = np.divmod(numbers, divisor)
    if not are_years(years):
        return None
    if coding == "yyyyww":
        dates = mondays(years, parts)
    elif coding == "yyyymmdd":
        dates = compose(years, *np.divmod(parts, 100))
    else:
        dates = compose(years, (parts - 1) * months + 1)
    return None if np.isnat(dates).any() else dates


def decimal_years(numbers: np.ndarray) -> np.ndarray | None:
    """The starts of the quarters or months that numbers like 2000.25 name, or else None."""
    numbers = numbers.astype(float)
    if not are_years(numbers):
        return None
    # One decimal tells quarters apart, and two tell months, even if they are cut off.
    one_decimal = np.abs(numbers - numbers.round(1)).max() < 1e-3
    tolerance = 0.051 if one_decimal else 0.0075
    for parts in (4,) if one_decimal else (4, 12):
        for position in (0,) if one_decimal else (0, 0.5):  # a period's start, or its middle
            ticks = np.round(numbers * parts - position)
            close = np.abs((ticks + position) / parts - numbers).max() < tolerance
            if close and len(np.unique(ticks)) == len(np.unique(numbers)):
                return month_starts(np.array(0), ticks.astype(np.int64) * (12 // parts))
    return None


def month_starts(years: np.ndarray, months_after_january: np.ndarray | int = 0) -> np.ndarray:
    months = (years - 1970) * 12 + months_after_january
    return months.astype("datetime64[M]").astype("datetime64[s]")


def compose(years: np.ndarray, months: np.ndarray, days: np.ndarray | int = 1) -> np.ndarray:
    """Dates from their fields; NaT where the calendar has no such day."""
    starts = month_starts(years, months - 1)
    dates = starts + (days - 1) * np.timedelta64(1, "D")
    exists = (years > 0) & (months >= 1) & (months <= 12)
    exists &= dates.astype("datetime64[M]") == starts
    return np.where(exists, dates, np.datetime64("NaT", "s"))


def mondays(years: np.ndarray, weeks: np.ndarray) -> np.ndarray:
    """The first days of ISO weeks; NaT where a year has no such week."""

    def monday(year: int, week: int) -> datetime.date | None:
        try:
            return datetime.date.fromisocalendar(year, week, 1)
        except ValueError:
            return None

    return np.array(list(map(monday, years.tolist(), weeks.tolist())), "datetime64[s]")
