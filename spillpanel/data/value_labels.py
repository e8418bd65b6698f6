"""Stata's value labels, which keep their codes on the way from a file to a model."""

from __future__ import annotations

from typing import Any

import pandas as pd

# The entry of ``frame.attrs`` in which `read_table` leaves each column's {label: code}.
_ATTRIBUTE = "value_codes"


class Labelled(str):
    """A label that knows its code, so that the code goes wherever the label is taken."""

    code: int

    def __new__(cls, label: str, code: int) -> Labelled:
        self = super().__new__(cls, label)
        self.code = code
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Labelled, (str(self), self.code)


def with_codes(labels: pd.Index, column: pd.Series) -> pd.Index:
    """The distinct ``labels`` of a ``column``, with their codes if its file had one for each."""
    tables = column.attrs.get(_ATTRIBUTE)
    if not isinstance(tables, dict) or labels.dtype.kind != "O" or not len(labels):
        return labels
    # A column that was renamed is known by its labels.
    candidates = [tables[column.name]] if column.name in tables else tables.values()
    fitting = [table for table in candidates if all(map(table.__contains__, labels))]
    if not fitting or any(table != fitting[0] for table in fitting[1:]):
        return labels
    coded = map(Labelled, labels, map(fitting[0].get, labels))
    return pd.Index(list(coded), dtype=object, name=labels.name)


def codes_of(labels: pd.Index) -> pd.Index | None:
    """The code of each label, or None unless all have one of their own."""
    if labels.dtype != object or not len(labels):
        return None
    if not all(isinstance(label, Labelled) for label in labels):
        return None
    codes = pd.Index([label.code for label in labels])
    return codes if codes.is_unique else None
