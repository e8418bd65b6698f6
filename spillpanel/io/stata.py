"""Read a Stata file, with its dates and its value labels."""

from __future__ import annotations

import io
import re
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.io.missing import with_missing
from spillpanel.io.read_options import ReadOptions

# Years are best as they are, and Stata's 52 weeks a year are evenly spaced only as numbers.
# A minus only aligns the display.
_DATE_FORMAT = re.compile(r"%-?(?:t([cCdmqh])|(d))")
_EPOCH = np.datetime64("1960-01", "M")
# For each format, the unit and the size of one step from the epoch.
_STEPS = {"c": ("ms", 1), "d": ("D", 1), "m": ("M", 1), "q": ("M", 3), "h": ("M", 6)}
# The months that began just after a leap second, from the IERS's Bulletin C.
_LEAPS = np.array(
    [
        *("1972-07", "1973-01", "1974-01", "1975-01", "1976-01", "1977-01", "1978-01", "1979-01"),
        *("1980-01", "1981-07", "1982-07", "1983-07", "1985-07", "1988-01", "1990-01", "1991-01"),
        *("1992-07", "1993-07", "1994-07", "1996-01", "1997-07", "1999-01", "2006-01", "2009-01"),
        *("2012-07", "2015-07", "2017-01"),
    ],
    "datetime64[ms]",
)


class ValueCodes(dict[str, dict[str, int]]):
    """Each column's {label: code}. pandas would copy all of it at every step of a calculation."""

    def __deepcopy__(self, memo: Any) -> ValueCodes:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)  # a stored frame opens without this package


def read_stata(content: bytes, options: ReadOptions) -> pd.DataFrame:
    with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
        frame = reader.read(convert_dates=False, convert_categoricals=False)
        labels = reader.value_labels()
        titles = {name: text for name, text in reader.variable_labels().items() if text}
        # pandas has no public way to a column's display format or to the name of its labels.
        described = list(zip(frame.columns, reader._fmtlist, reader._lbllist, strict=True))
    frame = with_missing(frame, options)
    if titles:
        frame.attrs["variable_labels"] = titles
    codes = ValueCodes()
    for name, form, label_name in described:
        values = frame[name]
        dated = _DATE_FORMAT.match(form)
        if values.dtype.kind == "O":
            frame[name] = values.mask(values == "")
        elif dated:
            frame[name] = _dates(values.to_numpy(float), dated[1] or dated[2])
        elif options.value_labels and (
            used := _labels_in_use(values, labels.get(label_name), options.holds_ids(name))
        ):
            positions = pd.Index(list(used.values())).get_indexer(values)
            frame[name] = pd.Categorical.from_codes(positions, list(used))
            codes[name] = used
        elif values.dtype.kind == "i":
            frame[name] = values.astype(np.int64)  # a byte would overflow in a formula
    if codes:
        frame.attrs["value_codes"] = codes  # for data.value_labels
    return frame


def _labels_in_use(values: pd.Series, labels: dict[Any, str] | None, is_id: bool) -> dict[str, int]:
    """Each label's code, or nothing if the column is better left as numbers."""
    if labels is None:
        return {}
    codes = sorted(values.dropna().unique())
    used = {labels[code]: int(code) for code in codes if code in labels}
    is_dummy = set(codes) <= {0, 1} and not is_id
    return {} if is_dummy or len(used) < len(codes) else used


def _dates(numbers: np.ndarray, kind: str) -> np.ndarray:
    if kind == "C":
        # Each leap second's own count, which includes those before it.
        leaps = (_LEAPS - _EPOCH).astype(np.int64) + 1000 * np.arange(len(_LEAPS))
        numbers = numbers - 1000 * np.searchsorted(leaps, numbers, side="right")
    unit, size = _STEPS[kind.lower()]
    missing = np.isnan(numbers)
    steps = np.where(missing, 0, numbers).astype(np.int64) * size
    dates = _EPOCH + steps.astype(f"timedelta64[{unit}]")
    dates = dates.astype("datetime64[ms]" if unit == "ms" else "datetime64[s]")
    dates[missing] = np.datetime64("NaT", "s")
    return dates
