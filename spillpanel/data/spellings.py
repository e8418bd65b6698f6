"""The one reader of period labels, which gives them as integers or as dates."""

import datetime
import re

import numpy as np
import pandas as pd

from spillpanel.data.date_codes import decimal_years, month_starts
from spillpanel.data.date_texts import UnreadLabel, on_one_clock, read_texts
from spillpanel.data.value_labels import codes_of
from spillpanel.errors import SpillpanelError, listed, shown


def read_labels(labels: pd.Index, role: str, base: str | None = None) -> np.ndarray:
    """Distinct period labels as ``int64`` or as ``datetime64[s]``. ``base`` is a hint."""
    codes = codes_of(labels)
    if labels.hasnans:
        raise SpillpanelError(f"The {role} has a missing period. Fill or drop it.")
    if labels.dtype == object:
        if all(isinstance(label, datetime.date | np.datetime64) for label in labels):
            stamps = list(map(pd.Timestamp, labels))
            local = np.array([s.tz_localize(None).to_datetime64() for s in stamps], "datetime64[s]")
            if any(stamp.tz is None for stamp in stamps):
                return local
            return on_one_clock(local, np.array([s.to_datetime64() for s in stamps], local.dtype))
        labels = pd.Index(list(labels), tupleize_cols=False)
    if isinstance(labels, pd.PeriodIndex):
        # A fiscal year is named after the year in which it ends.
        yearly = labels.freqstr.lstrip("0123456789").startswith("Y")
        # By ordinals, since the timestamps of pandas 2 reach back to 1677 only.
        if yearly:
            return month_starts(np.array(1970), labels.asfreq("M", "end").asi8)
        return labels.asfreq("s", "start").asi8.astype("datetime64[s]")
    if isinstance(labels, pd.DatetimeIndex):
        local = labels.tz_localize(None).to_numpy("datetime64[s]")
        if labels.tz is None:
            return local
        return on_one_clock(local, labels.tz_convert(None).to_numpy("datetime64[s]"))
    if labels.dtype.kind in "iuf":
        return _read_numbers(np.asarray(labels), role)
    try:
        return read_texts([str(label).strip() for label in labels], role, base)
    except UnreadLabel:
        if codes is None:
            raise
        _check_numbering(labels, codes, role)
        return np.asarray(codes)


def as_dates(labels: pd.Index) -> pd.DatetimeIndex | None:
    """``labels`` as dates, or None if they are anything else."""
    try:
        values = read_labels(labels, "index")
    except SpillpanelError:
        return None
    return pd.DatetimeIndex(values) if values.dtype.kind == "M" else None


def order_doubts(labels: pd.Index, values: np.ndarray, role: str) -> list[str]:
    """Stata's encode numbers labels by the alphabet, which need not be the order of time."""
    codes = codes_of(labels)
    if codes is None or len(labels) < 2 or values.dtype.kind != "i" or (values != codes).any():
        return []
    ordered = labels[codes.argsort()]
    if _numbers_in(labels) is not None or not ordered.is_monotonic_increasing:
        return []
    return [
        f"The periods in the {role} follow their Stata codes, which follow the alphabet: "
        f"{listed(ordered, 4)}. If that is the order of time, confirm it by reading the file with "
        "value_labels=False. If not, number the periods."
    ]


def _numbers_in(labels: pd.Index) -> np.ndarray | None:
    """The number in each label like 'Wave 3', if nothing else tells the labels apart."""
    pieces = [re.split(r"([0-9]{1,9})", label) for label in labels]
    if len({tuple(parts[::2]) for parts in pieces}) > 1 or len(pieces[0]) != 3:
        return None
    return np.array([int(parts[1]) for parts in pieces])


def _check_numbering(labels: pd.Index, codes: pd.Index, role: str) -> None:
    numbers = _numbers_in(labels)
    ordered = labels[codes.argsort()]
    if numbers is None or not ordered.is_monotonic_increasing:
        return
    if (np.diff(numbers[codes.argsort()]) < 0).any():
        raise SpillpanelError(
            f"The Stata codes in the {role} follow the alphabet, not the numbers in their labels: "
            f"{listed(ordered, 4)}. Replace the labels by those numbers."
        )


def _read_numbers(numbers: np.ndarray, role: str) -> np.ndarray:
    too_large = ~(np.abs(numbers.astype(float)) < 2.0**62)
    if too_large.any():
        raise SpillpanelError(
            f"The {role} holds {shown(numbers[too_large][0])}, which is too large for a period. "
            "Correct or drop those rows."
        )
    broken = numbers != np.round(numbers)
    if not broken.any():
        return numbers.astype(np.int64)
    dates = decimal_years(numbers)
    if dates is None:
        raise SpillpanelError(
            f"The {role} holds {shown(numbers[broken][0])}, which is not a whole number, and the "
            "values are no quarters or months in decimal years. Give periods as integers, dates "
            "or spellings like '2020Q1' and '2020m3'."
        )
    return dates
