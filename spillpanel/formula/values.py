"""The values of a factor: numbers as a numpy array, labels as a pandas array, or a frame."""

import re
from collections.abc import Hashable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.errors import SpillpanelError, shown

_NUMBER_LIKE = re.compile(
    r"\s*[(+\-\u2212]?[$€£]?\s*\d*[.,]?\d[\d.,' \xa0]*([eE][+-]?\d+)?\s*[%€)]?\s*"
)
_NUMERIC_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
_MISSING_SIGNS = {"", ".", "..", "...", ":", "-", "--"}
_MISSING_MARKS = _MISSING_SIGNS | {"na", "n.a.", "n/a", "#n/a", "(na)", "(d)", "nan", "null"}


def from_series(series: pd.Series) -> Any:
    dtype = series.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        return series.to_numpy()
    if dtype == np.dtype(object) and _holds_numbers(series):
        return series.to_numpy(na_value=np.nan).astype(float)
    if dtype.kind in "biuf":
        return series.to_numpy(float, na_value=np.nan) if series.hasnans else np.array(series)
    if dtype.kind == "c":
        raise SpillpanelError(f"{series.name} holds complex numbers. Take their real part.")
    if dtype.kind in "OU":
        # Stata and many CSV files write a missing label as empty text.
        blank = series.isin(["", " "])
        return (series.mask(blank) if blank.any() else series).array
    return series.array


def as_ids(series: pd.Series) -> Any:
    """`from_series` for groups. Integers with gaps stay whole, as floats would merge long ids."""
    return series.array if series.dtype.kind in "iu" and series.hasnans else from_series(series)


def _holds_numbers(series: pd.Series) -> bool:
    kind = pd.api.types.infer_dtype(series)
    if kind == "string" or kind in _NUMERIC_OBJECTS:
        return kind != "string"
    types = set(map(type, series.dropna()))
    for found in types:
        if not issubclass(found, Hashable):
            raise SpillpanelError(
                f"{series.name} holds a {found.__name__} in place of a value. Give each row one "
                "number or label."
            )
    return all(issubclass(found, Real | Decimal | np.bool_) for found in types)


def is_numeric(values: Any) -> bool:
    return isinstance(values, np.ndarray)


def is_missing(values: Any) -> np.ndarray:
    missing = np.asarray(pd.isna(values))
    return np.asarray(missing.any(axis=1)) if missing.ndim == 2 else missing


def take(values: Any, rows: np.ndarray) -> Any:
    return values.iloc[rows] if isinstance(values, pd.DataFrame) else values.take(rows)


def blank_out(values: Any, rows: np.ndarray) -> Any:
    """``values``, missing in the marked ``rows``."""
    if not rows.any():
        return values
    if isinstance(values, pd.DataFrame):
        return values.mask(np.broadcast_to(rows[:, None], values.shape))
    if is_numeric(values):
        return np.where(rows, np.nan, values)
    return values.take(np.where(rows, -1, np.arange(len(rows))), allow_fill=True)


def for_arithmetic(values: Any) -> Any:
    """Integers and short floats widened, because they overflow and round without a word."""
    if not is_numeric(values) or values.dtype.kind == "b":
        return values
    if values.dtype.kind in "iu" and values.max() > 2**53:
        return values
    return values.astype(float, copy=False)


def as_labels(values: Any) -> Any:
    """Category labels, with whole floats shown as integers."""
    if is_numeric(values) and values.dtype.kind == "f":
        present = values[~np.isnan(values)]
        if (present == np.round(present)).all() and np.abs(present).max(initial=0) < 2**53:
            return pd.array(values, dtype="Int64")
    return values


def refuse_numbers_as_text(values: Any, name: str) -> None:
    """Refuse labels of which at least half look like numbers."""
    if is_numeric(values) or isinstance(values, pd.DataFrame):
        return
    distinct = _distinct(values)
    texts = [value for value in distinct.head(1000) if isinstance(value, str)]
    written = [text for text in texts if text.strip().lower() not in _MISSING_MARKS]
    others = sum(not _NUMBER_LIKE.fullmatch(text) for text in written)
    numbers = min(len(distinct), 1000) - len(texts) + len(written) - others
    if texts and numbers >= max(others, 1):
        raise text_error(values, name)


def _distinct(values: Any) -> pd.Series:
    return pd.Series(values).dropna().drop_duplicates().astype(object)


def text_error(values: Any, name: str) -> SpillpanelError:
    """The error for labels where numbers are needed, showing the value in the way."""
    distinct = _distinct(values)
    if not len(distinct):
        return SpillpanelError(f"{name} is missing in every row. Check how it was read or merged.")
    if not any(isinstance(value, str) for value in distinct.head(1000)):
        return SpillpanelError(
            f"{name} holds {values.dtype} values like {shown(distinct.iloc[0])}, where numbers are "
            f"needed. Convert it to numbers, or write C({name}) for categories."
        )
    unreadable = distinct[pd.to_numeric(distinct, errors="coerce").isna()]
    example = (unreadable if len(unreadable) else distinct).iloc[0]
    return SpillpanelError(
        f"{name} holds text like {shown(example)}, where numbers are needed. Convert it with "
        "pandas.to_numeric, or read the file with decimal= and na_values=; if these are "
        f"categories, write C({name})."
    )
