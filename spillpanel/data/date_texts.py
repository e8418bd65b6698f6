"""Periods that are spelled as text. The labels of a column are read together."""

import re
import unicodedata
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from spillpanel.data import date_codes
from spillpanel.data.date_codes import compose
from spillpanel.errors import SpillpanelError, shown

_LONGEST_LABEL = 64
_LATEST_SHORT_YEAR = 2049
_INTEGER = re.compile(r"[+-]?\d{1,19}(\.0*)?", re.ASCII)
_DECIMAL = re.compile(r"\d{4}([.,]\d+)?", re.ASCII)
_NAMED_YEAR = re.compile(r"(?:fy|cy|yr)[-_ ']{0,2}(\d{4}|\d\d)|(\d{4})[-_ ]?fy", re.ASCII)
_TWO_YEARS = re.compile(r"(?:fy ?|(?=\d{4}))(\d{4}|\d\d) ?[-/_\u2013] ?(\d{4}|\d\d)", re.ASCII)
_YEAR = r"(?:fy ?|')?(?P<year>\d{4}|\d\d)"
_PARTS_OF_YEARS = [
    re.compile(form, re.ASCII)
    for form in (
        rf"{_YEAR}[-/:._ ]?(?P<kind>[qmhsw])(?P<part>\d\d?)",
        rf"(?P<kind>[qh])(?P<part>\d)[-/ ]?{_YEAR}",
        rf"(?P<part>\d)(?P<kind>[qh])[-/ ]?{_YEAR}",
    )
]
_MONTHS_IN = {"m": 1, "q": 3, "h": 6, "s": 6, "w": 0}
_ZONE = re.compile(
    r"(?P<local>.{5,}\d[ t]\d\d?(:?\d\d){0,2}(\.\d+)?( ?[ap]m)?) ?"
    r"(z|utc|gmt|(utc|gmt)?(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)",
    re.ASCII,
)
_CLOCK = re.compile(
    r"(?P<day>.+?),?[ t:_](?P<hour>[01]?\d|2[0-3]):(?P<minute>[0-5]\d)"
    r"(:(?P<second>[0-5]\d)([.,]\d+)?)? ?(?P<half>[ap]m)?",
    re.ASCII,
)
_MIDNIGHT = re.compile(r" 0?0:00(:00)?$")
_ORNAMENTS = re.compile(
    r"^(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?\b[., ]*|(?<=\d)(st|nd|rd|th)\b"
)
_FIELD = re.compile(r"[0-9]+|[^-/.,:_' 0-9\u5e74\u6708\u65e5]+")
_MONTH_NAMES = [
    *("january", "february", "march", "april", "may", "june", "july", "august", "september"),
    *("october", "november", "december"),
]
_MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES, 1)
    for spelling in (name, name[:3], name[:4])
}
# A label's shape has Y for four digits, n for one or two, and M for the name of a month. Each
# shape has the orders of year, month and day that it may stand for.
_ORDERS = {
    **dict.fromkeys(["Ynn", "YMn"], ("ymd",)),
    **dict.fromkeys(["Yn", "YM", "nM"], ("ym",)),
    **dict.fromkeys(["nY", "MY", "Mn"], ("my",)),
    **dict.fromkeys(["MnY", "Mnn"], ("mdy",)),
    "nMY": ("dmy",),
    "nMn": ("dmy", "ymd"),
    "nnY": ("dmy", "mdy"),
    "nnn": ("dmy", "mdy", "ymd"),
}


class UnreadLabel(SpillpanelError):
    """Text that is no period in any known spelling, as opposed to one with two readings."""


class _Column(NamedTuple):
    """The ``labels`` as the user wrote them, and the words for their ``role``."""

    labels: list[str]
    role: str

    def unread(self, bad: np.ndarray) -> UnreadLabel:
        return UnreadLabel(
            f"Cannot read {shown(self.labels[bad.argmax()])} in the {self.role} as a period. Use "
            "one spelling throughout: integers, dates like '2020-03-31', '2020Q1' or '2020m3'; or "
            "convert the column with pandas.to_datetime."
        )

    def unsettled(self, at: int, question: str, formats: str) -> SpillpanelError:
        return SpillpanelError(
            f"Nothing in the {self.role} settles whether {shown(self.labels[at])} {question}. "
            f"Convert it with pandas.to_datetime(column, format={formats}."
        )


def read_texts(labels: list[str], role: str, base: str | None) -> np.ndarray:
    """Distinct labels as ``int64`` or as ``datetime64[s]``. ``base`` is a hint."""
    column = _Column(labels, role)
    texts = [" ".join(unicodedata.normalize("NFKC", label).lower().split()) for label in labels]
    too_long = np.array([len(text) > _LONGEST_LABEL for text in texts])
    if too_long.any():
        raise column.unread(too_long)
    texts = [_MIDNIGHT.sub("", text) for text in texts]
    if all(map(_INTEGER.fullmatch, texts)):
        numbers = [int(text.partition(".")[0]) for text in texts]
        too_large = np.array([abs(number) >= 2**62 for number in numbers])
        if too_large.any():
            raise column.unread(too_large)
        return np.array(numbers, dtype=np.int64)
    years = _fiscal_years(texts, base)
    if years is not None:
        return years
    if any(map(_part_of_year, texts[:100])):
        return _parts_of_years(texts, column)
    try:
        return _moments(texts, column, base)
    except UnreadLabel:
        if all(map(_DECIMAL.fullmatch, texts)):
            dates = date_codes.decimal_years(np.array([float(t.replace(",", ".")) for t in texts]))
            if dates is not None:
                return dates
        raise


def on_one_clock(local: np.ndarray, universal: np.ndarray) -> np.ndarray:
    """Days follow the wall clock; hours follow UTC, which has no daylight saving."""
    distinct = np.unique(local)
    daily = len(np.unique(distinct.astype("datetime64[D]"))) == len(distinct)
    return local if daily else universal


def _full_years(years: np.ndarray) -> np.ndarray:
    """Two-digit years in the centuries that leave the smallest jump between them."""
    short = years < 100
    if not short.any():
        return years
    distinct = np.unique(years % 100)
    last = distinct[np.diff(distinct, append=distinct[0] + 100).argmax()]
    latest = _LATEST_SHORT_YEAR - (_LATEST_SHORT_YEAR - last) % 100
    return np.where(short, latest - (last - years) % 100, years)


def _fiscal_years(texts: list[str], base: str | None) -> np.ndarray | None:
    """The year of each label like 'FY2013', or the first of the two in '2013/14'."""
    years = []
    for text in texts:
        one = _NAMED_YEAR.fullmatch(text)
        two = _TWO_YEARS.fullmatch(text)
        if one:
            years.append(int(one[1] or one[2]))
        elif two and (int(two[2]) - int(two[1])) % 10 ** min(len(two[1]), len(two[2])) == 1:
            years.append(int(two[1]))
        else:
            return None
    could_be_months = all(len(text) == 7 and "01" <= text[5:] <= "12" for text in texts)
    if could_be_months and texts[0][0].isdigit() and (base not in (None, "Y") or len(texts) == 1):
        return None
    return _full_years(np.array(years, dtype=np.int64))


def _part_of_year(text: str) -> re.Match[str] | None:
    return next(filter(None, (form.fullmatch(text) for form in _PARTS_OF_YEARS)), None)


def _parts_of_years(texts: list[str], column: _Column) -> np.ndarray:
    matches = list(map(_part_of_year, texts))
    found = [match for match in matches if match]
    if len(found) < len(texts):
        raise column.unread(np.array([match is None for match in matches]))
    years = _full_years(np.array([int(match["year"]) for match in found]))
    parts = np.array([int(match["part"]) for match in found])
    months = np.array([_MONTHS_IN[match["kind"]] for match in found])
    dates = compose(years, (parts - 1) * months + 1)
    weekly = months == 0
    dates[weekly] = date_codes.mondays(years[weekly], parts[weekly])
    if np.isnat(dates).any():
        raise column.unread(np.isnat(dates))
    if weekly.all():
        date_codes.check_weeks(dates, column.role)
    return dates


def _moments(texts: list[str], column: _Column, base: str | None) -> np.ndarray:
    """Dates, with any time of day and any offset from UTC."""
    zones = list(map(_ZONE.fullmatch, texts))
    texts = [zone["local"] if zone else text for zone, text in zip(zones, texts, strict=True)]
    local = _iso_dates(texts)
    if local is None:
        clocks = list(map(_CLOCK.fullmatch, texts))
        days = [clock["day"] if clock else text for clock, text in zip(clocks, texts, strict=True)]
        local = _days(days, column, base) + np.array(list(map(_since_midnight, clocks)), "m8[s]")
    if not all(zones):
        return local
    return on_one_clock(local, local - np.array([_offset(z) for z in zones if z], "m8[s]"))


def _iso_dates(texts: list[str]) -> np.ndarray | None:
    """Whole dates that start with the year, which pandas reads fastest."""
    if not all(len(text) >= 8 and text[:4].isdigit() for text in texts):
        return None
    upper = [text.upper() for text in texts]
    dates = pd.to_datetime(upper, format="ISO8601", errors="coerce", utc=True)
    return None if dates.hasnans else dates.tz_localize(None).to_numpy().astype("datetime64[s]")


def _offset(zone: re.Match[str]) -> int:
    seconds = 3600 * int(zone["hours"] or 0) + 60 * int(zone["minutes"] or 0)
    return -seconds if zone["sign"] == "-" else seconds


def _since_midnight(clock: re.Match[str] | None) -> int:
    if clock is None:
        return 0
    hour = int(clock["hour"])
    if clock["half"]:
        hour = hour % 12 + (12 if clock["half"] == "pm" else 0)
    return 3600 * hour + 60 * int(clock["minute"]) + int(clock["second"] or 0)


def _shape(fields: list[str]) -> str:
    def letter(field: str) -> str:
        if field.isascii() and field.isdigit():
            return {1: "n", 2: "n", 4: "Y"}.get(len(field), "?")
        return "M" if field in _MONTHS else "?"

    return "".join(map(letter, fields))


def _days(texts: list[str], column: _Column, base: str | None) -> np.ndarray:
    fields = [_FIELD.findall(_ORNAMENTS.sub("", text)) for text in texts]
    shapes = list(map(_shape, fields))
    usual = Counter(shape for shape in shapes if shape in _ORDERS).most_common(1)
    shape = usual[0][0] if usual else None
    odd = np.array([other != shape for other in shapes])
    if shape is None or odd.any():
        raise column.unread(odd)
    numbers = np.array([[_MONTHS.get(field) or int(field) for field in row] for row in fields]).T
    lengths = np.array([list(map(len, row)) for row in fields]).T
    readings = {}
    for order in _ORDERS[shape]:
        named = dict(zip(order, numbers, strict=True))
        years = named["y"] if "Y" in shape else _full_years(named["y"])
        years = np.where(lengths[order.index("y")] > 1, years, 0)
        readings[order] = compose(years, named["m"], named.get("d", 1))
        if shape in ("Yn", "nY") and base != "M":
            parts = date_codes.parts_in_year(years, named["m"])
            if parts in (2, 3, 4):
                otherwise = "freq='M' if they are months"
                raise date_codes.unclear_parts(column.labels[-1], column.role, otherwise)
    valid = {order: dates for order, dates in readings.items() if not np.isnat(dates).any()}
    if not valid:
        raise column.unread(min(map(np.isnat, readings.values()), key=np.count_nonzero))
    dates = _settled(valid, column)
    if shape in ("Mn", "nM") and _could_be_days(numbers[shape.index("n")], dates):
        raise column.unsettled(0, "gives a year or a day", "'%b-%y'), or add the years")
    return dates


def _settled(readings: dict[str, np.ndarray], column: _Column) -> np.ndarray:
    """One of the ``readings`` under which every label is a date."""
    year_last = [dates for order, dates in readings.items() if order.endswith("y")]
    if not year_last:
        return next(iter(readings.values()))
    # A two-digit year comes last by custom, unless only the other order spaces the dates evenly.
    if "ymd" in readings:
        if _are_even(readings["ymd"]) and not any(map(_are_even, year_last)):
            return readings["ymd"]
        if re.match(r"\d+-\d", column.labels[0]):  # with dashes, there is no such custom
            raise column.unsettled(0, "starts with the year", "'%y-%m-%d'), or '%d-%m-%y'")
    differ = year_last[0] != year_last[-1]
    if not differ.any():
        return year_last[0]
    for dates in year_last:
        # The first days of months are likelier than the first twelve days of every January.
        if date_codes.are_month_starts(dates) and np.ptp(dates.astype("datetime64[Y]")):
            return dates
    question = "gives the day or the month first"
    raise column.unsettled(differ.argmax(), question, "'%d/%m/%Y'), or '%m/%d/%Y'")


def _are_even(dates: np.ndarray) -> bool:
    gaps = np.diff(np.unique(dates.astype("datetime64[D]"))).astype(np.int64)
    return not len(gaps) or bool(gaps.max() <= 2 * gaps.min() + 5)


def _could_be_days(numbers: np.ndarray, as_months: np.ndarray) -> bool:
    """Whether labels like 'Jan-05' may be days without a year: as months, they leave gaps."""
    gaps = np.diff(np.unique(as_months.astype("datetime64[M]"))).astype(np.int64)
    if numbers.min() < 1 or numbers.max() > 31 or not len(gaps) or not np.ptp(gaps):
        return False
    return bool(numbers.max() >= 28 or gaps.mean() > 2 * gaps.min())
