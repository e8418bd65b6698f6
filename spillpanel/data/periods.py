"""The calendar: which periods follow each other."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from spillpanel.data.date_codes import SERIAL, are_month_starts, decode, find_coding, month_starts
from spillpanel.data.fiscal_weeks import find_fiscal_weeks, year_overrun
from spillpanel.data.spellings import order_doubts, read_labels
from spillpanel.errors import SpillpanelError, check_count, counted, shown

OFF_CALENDAR = np.iinfo(np.int64).min

_NOUNS = {
    **{"Y": "year", "Q": "quarter", "M": "month", "W": "week", "B": "business day"},
    **{"D": "day", "h": "hour", "min": "minute", "s": "second"},
}
_ALIASES = {
    **dict.fromkeys(["y", "a", "ys", "ye", "as", "year", "yearly", "annual"], "Y"),
    **dict.fromkeys(["q", "qs", "qe", "quarter", "quarterly"], "Q"),
    **dict.fromkeys(["m", "ms", "me", "month", "monthly"], "M"),
    **dict.fromkeys(["w", "week", "weekly"], "W"),
    **dict.fromkeys(["d", "day", "daily"], "D"),
    **{"b": "B", "h": "h", "min": "min", "s": "s"},
}
_NUMPY_UNITS = {"Y": "Y", "Q": "M", "M": "M", "W": "D", "B": "D", "D": "D", "min": "m"}
_EPOCH = np.datetime64("1970-01-01")


@dataclass(frozen=True)
class Calendar:
    """Period ``p`` is tick ``origin + p * step``; ticks count ``base`` units or plain integers.

    Attributes
    ----------
    overrun : the days by which a fiscal period may run into the next one of the calendar.
    spelled : the tick of each of the data's labels, where one alone might be read otherwise.
    doubts : the guesses that reading the labels took.
    """

    base: str | None
    step: int
    origin: int
    coding: str | None = None
    overrun: int = 0
    spelled: dict[str, int] | None = field(default=None, repr=False, compare=False)
    doubts: tuple[str, ...] = field(default=(), repr=False, compare=False)

    def describe_step(self) -> str:
        return counted(self.step, _NOUNS[self.base]) if self.base else f"{self.step:,}"

    def label(self, period: int) -> str:
        tick = self.origin + int(period) * self.step
        if self.base in (None, "Y"):
            return str(tick)
        if self.base == "Q":
            return f"{1970 + tick // 4}Q{tick % 4 + 1}"
        if self.base == "B":
            return str(np.busday_offset(_EPOCH, tick))
        if self.base == "W":
            return f"the week of {_EPOCH + 7 * tick - 3}"
        return str(np.array(tick).astype(_numpy_type(str(self.base))))

    def locate(self, labels: pd.Index, role: str) -> np.ndarray:
        """The period of each of another table's labels; OFF_CALENDAR between periods."""
        ticks = self._ticks_beside_own(labels)
        ticks = self._read_ticks(labels, role) if ticks is None else ticks
        periods, remainder = np.divmod(ticks - self.origin, self.step)
        return np.where(remainder == 0, periods, OFF_CALENDAR)

    def _ticks_beside_own(self, labels: pd.Index) -> np.ndarray | None:
        """Labels that are spelled like the data's, which settle the century and the day's place."""
        if self.spelled is None:
            return None
        texts = list(map(str, labels))
        if all(text in self.spelled for text in texts):
            return np.array([self.spelled[text] for text in texts], dtype=np.int64)
        try:
            ticks = self._read_ticks(pd.Index([*self.spelled, *texts]), "")
        except SpillpanelError:
            return None
        own, others = np.split(ticks, [len(self.spelled)])
        return others if own.tolist() == list(self.spelled.values()) else None

    def _read_ticks(self, labels: pd.Index, role: str) -> np.ndarray:
        values = read_labels(labels, role, self.base)
        if values.dtype.kind == "i" and self.base is not None:
            dates = decode(values, self.coding) if self.coding else None
            values = _integers_as_dates(values, self.base, role)[0] if dates is None else dates
        if values.dtype.kind != "M":
            return values
        # Years, quarters and months that are given by name are read as their first days.
        overrun = 0 if are_month_starts(values) else self.overrun
        return _ticks(values - np.timedelta64(overrun, "D"), self.base or "Y", role)

    def offset_from(self, other: Calendar) -> int | None:
        """Our period 0 as a period of ``other``, or None if the two do not line up."""
        offset, remainder = divmod(self.origin - other.origin, self.step)
        same_base = (self.base or "Y") == (other.base or "Y")
        return offset if same_base and self.step == other.step and not remainder else None


def build_calendar(
    labels: pd.Index, freq: int | str | None, role: str
) -> tuple[Calendar, np.ndarray]:
    """The calendar of distinct period labels, and each label's period counted from 0."""
    base, step = _read_freq(freq)
    values = read_labels(labels, role, base)
    doubts = order_doubts(labels, values, role)
    decimal_years = labels.dtype.kind == "f" and values.dtype.kind == "M"
    coding = None
    if values.dtype.kind == "i" and (base is not None or freq is None):
        values, coding = _integers_as_dates(values, base, role)
    if coding == SERIAL and freq is None:
        doubts.append(
            f"The {role} is read as a spreadsheet's serial dates, so that {shown(labels[0])} is "
            f"{values[0].astype('datetime64[D]')}. Confirm with a freq= like 'M', 'Q' or 'Y', or "
            "pass freq=1 for plain numbers."
        )
    overrun = 0
    if values.dtype.kind == "M":
        if base is None and step is not None:
            raise SpillpanelError(
                "The periods are dates, so freq= needs a unit as well as a count, such as '1Y' or "
                "'3M'."
            )
        base, overrun = _base_and_overrun(np.unique(values), base)
        values = _ticks(values - np.timedelta64(overrun, "D"), base, role)
    spelled = None
    if overrun or decimal_years or pd.api.types.is_string_dtype(labels):
        spelled = dict(zip(map(str, labels), values.tolist(), strict=True))
    origin = int(values.min())
    step = step or max(int(np.gcd.reduce(values - origin)), 1)
    periods, remainder = np.divmod(values - origin, step)
    calendar = Calendar(base, step, origin, coding, overrun, spelled, tuple(doubts))
    if remainder.any():
        raise SpillpanelError(
            f"With freq={shown(freq)}, {shown(labels[(remainder > 0).argmax()])} in the {role} "
            f"falls between the periods that start at {calendar.label(0)}. Drop such rows, or "
            "give a smaller step."
        )
    return calendar, periods


def _read_freq(freq: int | str | None) -> tuple[str | None, int | None]:
    if freq is None:
        return None, None
    freq = getattr(freq, "freqstr", freq)
    if not isinstance(freq, str):
        if check_count("freq", freq) >= 2**62:
            raise SpillpanelError(f"freq={freq} is too large. Give the step between two periods.")
        return None, int(freq)
    found = re.fullmatch(r"([1-9]\d{0,8})?\s*([A-Za-z]+)(-[A-Za-z]{3})?", freq.strip())
    if found is None or found[2].lower() not in _ALIASES:
        raise SpillpanelError(
            f"Cannot read freq={freq!r}. Give a whole number for integer periods, or 'Y', 'Q', "
            "'M', 'W', 'B' or 'D', with an optional count such as '5Y'."
        )
    return _ALIASES[found[2].lower()], int(found[1] or 1)


def _integers_as_dates(
    numbers: np.ndarray, base: str | None, role: str
) -> tuple[np.ndarray, str | None]:
    coding = find_coding(numbers, base, role)
    dates = decode(numbers, coding) if coding else None
    if dates is not None:
        return dates, coding
    if base is None:
        return numbers, None
    if base == "Y" and np.abs(numbers).max() < 10**11:
        return month_starts(numbers), None
    raise SpillpanelError(
        f"The {role} holds integers like {numbers[0]}, which do not name a {_NOUNS[base]}. Use "
        "dates or spellings like '2020Q1' in every table, or plain integers in every table "
        "with a whole number for freq=."
    )


def _numpy_type(base: str) -> str:
    return f"datetime64[{_NUMPY_UNITS.get(base, base)}]"


def _ticks(dates: np.ndarray, base: str, role: str) -> np.ndarray:
    coarse = dates.astype(_numpy_type(base))
    if base == "B":
        weekend = ~np.is_busday(coarse)
        if weekend.any():
            raise SpillpanelError(
                f"The {role} holds {coarse[weekend][0]}, a weekend day, but periods are business "
                "days. Drop such rows or pass freq='D'."
            )
        return np.busday_count(_EPOCH, coarse).astype(np.int64)
    ticks = coarse.astype(np.int64)
    if base == "W":
        return (ticks + 3) // 7  # weeks start on Monday; the epoch was a Thursday
    return {"Y": ticks + 1970, "Q": ticks // 3}.get(base, ticks)


def _base_and_overrun(dates: np.ndarray, base: str | None) -> tuple[str, int]:
    """The unit of sorted, distinct ``dates``, unless ``base`` gives it, and `Calendar.overrun`."""
    days = dates.astype("datetime64[D]")
    # The first or last days of a few months can be whole weeks apart by chance.
    by_month = are_month_starts(days) or are_month_starts(days + 1)
    by_week = base is None and np.gcd.reduce(np.diff(days).astype(np.int64)) == 13 * 7
    fiscal = None if by_month or by_week else find_fiscal_weeks(days)
    if fiscal is not None and base in (None, fiscal.base):
        return fiscal
    if base == "Y":
        return base, year_overrun(days)
    return base or _infer_base(dates), 0


def _infer_base(dates: np.ndarray) -> str:
    """The coarsest unit in which sorted, distinct ``dates`` are regular."""
    days = dates.astype("datetime64[D]")
    day_gaps = np.diff(days).astype(np.int64)
    if not day_gaps.all():
        second_step = int(np.gcd.reduce(np.diff(dates).astype(np.int64)))
        return "h" if second_step % 3600 == 0 else "min" if second_step % 60 == 0 else "s"
    months = dates.astype("datetime64[M]")
    month_gaps = np.diff(months).astype(np.int64)
    day_step = int(np.gcd.reduce(day_gaps))
    same_day = not np.ptp((days - months).astype(np.int64))
    month_ends = ((days + 1).astype("datetime64[M]") != months).all()
    if same_day or month_ends or (day_step < 14 and day_gaps.min() >= 20 and month_gaps.all()):
        month_step = int(np.gcd.reduce(month_gaps))
        if month_step % 12 == 0:
            return "Y"
        one_a_year = np.diff(dates.astype("datetime64[Y]")).astype(np.int64).all()
        if one_a_year and month_step < month_gaps.min():
            return "Y"
        return "Q" if month_step % 3 == 0 else "M"
    weeks = _ticks(dates, "W", "")
    if day_step % 7 == 0 or (day_step == 1 and np.diff(weeks).all()):
        return "W"
    return "B" if day_step == 1 and np.is_busday(days).all() and np.ptp(weeks) else "D"
