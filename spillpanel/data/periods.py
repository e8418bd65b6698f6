"""The calendar: which periods follow each other."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from spillpanel.data.spellings import decode, find_coding, month_starts, read_labels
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
    """Period ``p`` is tick ``origin + p * step``; ticks count ``base`` units or plain integers."""

    base: str | None
    step: int
    origin: int
    coding: str | None = None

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
        values = read_labels(labels, role, self.base)
        if values.dtype.kind == "i" and self.base is not None:
            dates = decode(values, self.coding) if self.coding else None
            values = _integers_as_dates(values, self.base, role)[0] if dates is None else dates
        ticks = _ticks(values, self.base or "Y", role) if values.dtype.kind == "M" else values
        periods, remainder = np.divmod(ticks - self.origin, self.step)
        return np.where(remainder == 0, periods, OFF_CALENDAR)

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
    coding = None
    if values.dtype.kind == "i" and (base is not None or freq is None):
        values, coding = _integers_as_dates(values, base, role)
    if values.dtype.kind == "M":
        base = base or _infer_base(np.unique(values), finest=step is not None)
        values = _ticks(values, base, role)
    origin = int(values.min())
    step = step or max(int(np.gcd.reduce(values - origin)), 1)
    periods, remainder = np.divmod(values - origin, step)
    calendar = Calendar(base, step, origin, coding)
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
        return None, check_count("freq", freq)
    found = re.fullmatch(r"([1-9]\d*)?\s*([A-Za-z]+)(-[A-Za-z]{3})?", freq.strip())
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
    if base == "Y":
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


def _infer_base(dates: np.ndarray, finest: bool) -> str:
    """The coarsest unit in which sorted, distinct ``dates`` are regular."""
    if finest:
        raise SpillpanelError(
            "The periods are dates, so freq= needs a unit as well as a count, such as '1Y' or '3M'."
        )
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
