"""The values of a factor: numbers as a numpy array, labels as a pandas array, or a frame."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.errors import SpillpanelError, shown

_NUMBER_LIKE = re.compile(
    r"\s*[(+\-\u2212]?[$€£]?\s*\d*[.,]?\d[\d.,' \xa0]*([eE][+-]?\d+)?\s*[%€)]?\s*"
)
_NUMERIC_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
_MISSING_MARKS = frozenset({"", ".", "..", "-", "--", "na", "n.a.", "n/a", "#n/a", "nan", "null"})


def from_series(series: pd.Series) -> Any:
    dtype = series.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        return series.to_numpy()
    if dtype == np.dtype(object) and pd.api.types.infer_dtype(series) in _NUMERIC_OBJECTS:
        return series.astype("Float64").to_numpy(dtype=float, na_value=np.nan)
    if dtype.kind in "biuf":
        return series.to_numpy(float, na_value=np.nan) if series.hasnans else np.array(series)
    return series.array


def is_numeric(values: Any) -> bool:
    return isinstance(values, np.ndarray)


def is_missing(values: Any) -> np.ndarray:
    missing = np.asarray(pd.isna(values))
    return np.asarray(missing.any(axis=1)) if missing.ndim == 2 else missing


def take(values: Any, rows: np.ndarray) -> Any:
    return values.iloc[rows] if isinstance(values, pd.DataFrame) else values.take(rows)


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
    distinct = pd.Series(pd.unique(values), dtype=object).dropna()
    texts = [value for value in distinct.head(1000) if isinstance(value, str)]
    written = [text for text in texts if text.strip().lower() not in _MISSING_MARKS]
    others = sum(not _NUMBER_LIKE.fullmatch(text) for text in written)
    numbers = min(len(distinct), 1000) - len(texts) + len(written) - others
    if texts and numbers >= max(others, 1):
        raise text_error(values, name)


def text_error(values: Any, name: str) -> SpillpanelError:
    """The error for labels where numbers are needed, showing the value in the way."""
    distinct = pd.Series(pd.unique(values), dtype=object).dropna()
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
