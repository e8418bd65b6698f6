"""Read period labels, in their usual spellings, as integers or as dates."""

import datetime
import re
from itertools import chain

import numpy as np
import pandas as pd

from spillpanel.errors import SpillpanelError, shown

_INTEGER = re.compile(r"[+-]?\d+(\.0*)?")
_YEAR_FIRST = re.compile(r"(?P<year>\d{4})[-/:._ ]?(?P<kind>[qmhsw])(?P<part>\d{1,2})", re.I)
_YEAR_LAST = re.compile(r"(?P<kind>[qh])(?P<part>\d)[-/ ]?(?P<year>\d{4})", re.I)
_PART_FIRST = re.compile(r"(?P<part>\d)(?P<kind>[qh])[-/ ]?(?P<year>\d{4})", re.I)
_YEAR_AND_NUMBER = re.compile(r"(\d{4})[-/](\d{1,2})")
_DAY_OR_MONTH_FIRST = re.compile(r"(\d{1,2})[-/.](\d{1,2})[-/.](\d{4})")
_MIDNIGHT = re.compile(r" 0?0:00(:00)?$")
_DATE_FORMATS = (
    *("ISO8601", "%Y/%m/%d", "%Y/%m", "%m/%Y", "%m-%Y", "%d%b%Y", "%d-%b-%Y", "%d %b %Y"),
    *("%d %B %Y", "%b %d, %Y", "%B %d, %Y", "%b %Y", "%B %Y", "%b-%Y", "%b%Y", "%Y-%b"),
    *("%Y %b", "%Y %B"),
)
_MONTHS_IN = {"m": 1, "q": 3, "h": 6, "s": 6}
# Integer codes for dates: the divisor that splits off the year, and months in one part.
_CODINGS = {"yyyyq": (10, 3), "yyyyqq": (100, 3), "yyyymm": (100, 1)}


def read_labels(labels: pd.Index, role: str, base: str | None = None) -> np.ndarray:
    """Distinct period labels as ``int64`` or as ``datetime64[s]``. ``base`` is a hint."""
    if labels.dtype == object:
        if all(isinstance(label, datetime.date | np.datetime64) for label in labels):
            stamps = [pd.Timestamp(label).tz_localize(None).to_datetime64() for label in labels]
            labels = pd.DatetimeIndex(np.array(stamps, "datetime64[s]"))
        else:
            labels = pd.Index(list(labels), tupleize_cols=False)
    if isinstance(labels, pd.PeriodIndex):
        # A fiscal year is named after the year in which it ends.
        yearly = labels.freqstr.lstrip("0123456789").startswith("Y")
        # By ordinals, since the timestamps of pandas 2 reach back to 1677 only.
        if yearly:
            return month_starts(np.array(1970), labels.asfreq("M", "end").asi8)
        return labels.asfreq("s", "start").asi8.astype("datetime64[s]")
    if isinstance(labels, pd.DatetimeIndex):
        return _seconds(labels)
    if labels.dtype.kind in "iuf":
        return _whole_numbers(np.asarray(labels), role)
    return _read_text([_MIDNIGHT.sub("", str(label).strip()) for label in labels], role, base)


def find_coding(numbers: np.ndarray, base: str | None, role: str) -> str | None:
    """The code, such as ``yyyymm``, in which all ``numbers`` spell dates. ``base`` is a hint."""
    if decode(numbers, "yyyymmdd") is not None:
        return "yyyymmdd"
    if decode(numbers, "yyyyq") is not None:
        if base != "Q" and _parts_in_year(*np.divmod(numbers, 10)) in (2, 3):
            raise _unclear_parts(numbers.max(), role, "freq='Q' if they are quarters")
        return "yyyyq"
    if decode(numbers, "yyyymm") is None:
        weekly = base == "W" or (base is None and _parts_in_year(*np.divmod(numbers, 100)) >= 52)
        dates = decode(numbers, "yyyyww") if weekly else None
        if dates is None:
            return None
        _check_weeks(dates, role)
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
    if _parts_in_year(*np.divmod(numbers, 100)) in (2, 3):
        raise _unclear_parts(numbers.max(), role, "freq='M' if they are months")
    return "yyyymm"


def _parts_in_year(years: np.ndarray, parts: np.ndarray) -> int:
    """The highest part, if some year ends on it and the next starts on part 1; else 0."""
    restarts = np.isin(years[parts == parts.max()] + 1, years[parts == 1]).any()
    return int(parts.max()) if restarts else 0


def _unclear_parts(example: object, role: str, otherwise: str) -> SpillpanelError:
    return SpillpanelError(
        f"The {role} holds values like {shown(example)}, which do not say into how many parts a "
        f"year is split. Spell them like '2020h1' or '2020Q1', number the periods, or pass "
        f"{otherwise}."
    )


def _check_weeks(mondays: np.ndarray, role: str) -> None:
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
    """``numbers`` as dates, or None unless all of them fit ``coding``."""
    divisor, months = _CODINGS.get(coding, (100 if coding == "yyyyww" else 10_000, 0))
    years, parts = np.divmod(numbers, divisor)
    if years.min() < 1700 or years.max() > 2200:
        return None
    if coding == "yyyyww":
        mondays = [_part_of_year(f"{number // 100}w{number % 100}") for number in numbers]
        return None if None in mondays else np.array(mondays, "datetime64[s]")
    if coding == "yyyymmdd":
        dates = pd.to_datetime(numbers.astype(str), format="%Y%m%d", errors="coerce")
        return None if dates.hasnans else _seconds(dates)
    if parts.min() < 1 or parts.max() > 12 // months:
        return None
    return month_starts(years, (parts - 1) * months)


def month_starts(years: np.ndarray, months_after_january: np.ndarray | int = 0) -> np.ndarray:
    months = (years - 1970) * 12 + months_after_january
    return months.astype("datetime64[M]").astype("datetime64[s]")


def _seconds(dates: pd.DatetimeIndex) -> np.ndarray:
    if dates.tz is not None:
        # Days follow the wall clock; hours follow UTC, which has no daylight saving.
        local = dates.tz_localize(None)
        dates = local if local.normalize().is_unique else dates.tz_convert(None)
    return dates.to_numpy().astype("datetime64[s]")


def _whole_numbers(numbers: np.ndarray, role: str) -> np.ndarray:
    broken = ~np.isfinite(numbers) | (numbers != np.round(numbers))
    if broken.any():
        raise SpillpanelError(
            f"The {role} holds {shown(numbers[broken][0])}, which is not a whole number. Give "
            "periods as integers, dates or spellings like '2020Q1' and '2020m3'."
        )
    return numbers.astype(np.int64)


def _read_text(texts: list[str], role: str, base: str | None) -> np.ndarray:
    if all(_INTEGER.fullmatch(text) for text in texts):
        return np.array([int(text.partition(".")[0]) for text in texts], dtype=np.int64)
    if all(_DAY_OR_MONTH_FIRST.fullmatch(text) for text in texts):
        return _settle_day_and_month(texts, role)
    pairs = [found.groups() for found in map(_YEAR_AND_NUMBER.fullmatch, texts) if found]
    if pairs and base != "M" and _parts_in_year(*np.array(pairs, int).T) in (2, 3, 4):
        raise _unclear_parts(texts[-1], role, "freq='M' if they are months")
    unread = np.ones(len(texts), dtype=bool)
    by_part = pd.DatetimeIndex([_part_of_year(text) for text in texts])
    for dates in chain([by_part], (_dates(texts, form) for form in _DATE_FORMATS)):
        if not dates.hasnans:
            if all(_YEAR_FIRST.fullmatch(text) and "w" in text.lower() for text in texts):
                _check_weeks(_seconds(dates), role)
            return _seconds(dates)
        if dates.isna().sum() < unread.sum():
            unread = dates.isna()
    raise SpillpanelError(
        f"Cannot read {shown(texts[unread.argmax()])} in the {role} as a period. Use one spelling "
        "throughout: integers, dates like '2020-03-31', '2020Q1' or '2020m3'; or convert the "
        "column with pandas.to_datetime."
    )


def _dates(texts: list[str], form: str) -> pd.DatetimeIndex:
    try:
        return pd.DatetimeIndex(pd.to_datetime(texts, format=form, errors="coerce"))
    except ValueError:
        return pd.DatetimeIndex([pd.NaT] * len(texts))


def _part_of_year(text: str) -> datetime.date | None:
    found = _YEAR_FIRST.fullmatch(text) or _YEAR_LAST.fullmatch(text) or _PART_FIRST.fullmatch(text)
    if found is None:
        return None
    year = int(found["year"])
    kind = found["kind"].lower()
    part = int(found["part"])
    try:
        if kind == "w":
            return datetime.date.fromisocalendar(year, part, 1)
        return datetime.date(year, (part - 1) * _MONTHS_IN[kind] + 1, 1)
    except ValueError:
        return None


def _settle_day_and_month(texts: list[str], role: str) -> np.ndarray:
    uniform = [re.sub(r"[-.]", "/", text) for text in texts]
    readings = [_dates(uniform, form) for form in ("%d/%m/%Y", "%m/%d/%Y")]
    valid = [dates for dates in readings if not dates.hasnans]
    if len(valid) == 1 or (valid and valid[0].equals(valid[1])):
        return _seconds(valid[0])
    culprit = texts[(readings[0] != readings[1]).argmax()]
    raise SpillpanelError(
        f"Nothing in the {role} settles whether {shown(culprit)} gives the day or the month "
        "first. Convert it with pandas.to_datetime(column, format='%d/%m/%Y'), or '%m/%d/%Y'."
    )
