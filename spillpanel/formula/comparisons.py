"""Refuse to compare values that can never be equal, such as the number 1 and the text "1"."""

from datetime import date
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

_TEXT = "text"
_NUMBER = "a number"
_DATE = "a date"
_REMEDIES: dict[frozenset[str | None], str] = {
    frozenset({_TEXT, _NUMBER}): "Write numbers without quotes and text within them",
    frozenset({_DATE, _NUMBER}): "Write a date as text, like '2020-01-31'",
}
_INFERRED = {"string": _TEXT, "period": _DATE, "date": _DATE, "datetime": _DATE}


class UnlikeValuesError(Exception):
    """Its message still has the placeholders of the expression's inputs."""


def check_alike(left: Any, right: Any, left_text: str, right_text: str) -> None:
    """Refuse the sides of ``==``, ``!=`` or ``in`` if their kinds rule out a match."""
    ours = _kind(left)
    for value in _candidates(right, ours):
        theirs = _kind(value)
        if remedy := _REMEDIES.get(frozenset({ours, theirs})):
            other = right_text if value is right else f"{value!r} in {right_text}"
            raise UnlikeValuesError(
                f"{left_text} is {ours} and {other} is {theirs}, so they are never equal. "
                f"{remedy}, or convert the column."
            )


def _candidates(right: Any, kind: str | None) -> list[Any]:
    """One value, or a list's. A list may hedge by spelling a value both ways, as in [1, "1"]."""
    if not isinstance(right, list | tuple | set | frozenset):
        return [right]
    matchable = {str(value) for value in right if _kind(value) == kind}
    return [value for value in right if str(value) not in matchable]


def _kind(values: Any) -> str | None:
    """None for a mixture, and for what is missing throughout."""
    if isinstance(values, pd.Series | np.ndarray | range) and np.ndim(values) == 1:
        present = pd.Series(values).dropna()
        if isinstance(present.dtype, pd.CategoricalDtype):
            present = present.cat.categories.to_series()
        if not len(present):
            return None
        if present.dtype.kind in "biufM":
            return _DATE if present.dtype.kind == "M" else _NUMBER
        return _INFERRED.get(pd.api.types.infer_dtype(present))
    if isinstance(values, str):
        return _TEXT
    if isinstance(values, Real | np.bool_):
        return None if pd.isna(values) else _NUMBER
    return _DATE if isinstance(values, date | pd.Period) else None
