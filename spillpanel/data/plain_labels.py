"""Store pandas' indexes and small tables as arrays, which every version of pandas can open."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

# A larger table is data. It stays as it is, since the models that share it would each get a copy.
_MOST_CELLS = 100_000


@dataclass(frozen=True)
class _Column:
    """``kind`` says how the ``values`` stand for the column, and ``detail`` what else it needs."""

    kind: str
    values: np.ndarray
    detail: Any = None

    @classmethod
    def of(cls, values: pd.Index | pd.Series) -> "_Column":
        dtype = values.dtype
        array: Any = values.array
        if isinstance(dtype, pd.CategoricalDtype):
            return cls("categories", array.codes, (_Index.of(dtype.categories), dtype.ordered))
        if isinstance(dtype, pd.PeriodDtype):
            return cls("periods", array.asi8, str(dtype))
        if isinstance(dtype, pd.DatetimeTZDtype):
            return cls("instants", np.asarray(array.tz_convert(None)), dtype.tz)
        if isinstance(dtype, np.dtype):
            return cls("numpy", np.asarray(values))
        if str(dtype) == "str":
            return cls("text", np.asarray(values, dtype=object))
        return cls("other", np.asarray(values, dtype=object), str(dtype))

    def index(self) -> pd.Index:
        if self.kind == "categories":
            categories, ordered = self.detail
            return pd.Index(pd.Categorical.from_codes(self.values, categories.restored(), ordered))
        if self.kind == "periods":
            return pd.Index(
                pd.arrays.PeriodArray(self.values, pd.api.types.pandas_dtype(self.detail))
            )
        if self.kind == "instants":
            return pd.DatetimeIndex(self.values, tz="UTC").tz_convert(self.detail)
        dtype = {"numpy": self.values.dtype, "text": pd.Index([""]).dtype}.get(
            self.kind, self.detail
        )
        try:
            return pd.Index(self.values, dtype, tupleize_cols=False)
        except (TypeError, ImportError, NotImplementedError):  # a type that this pandas lacks
            return pd.Index(self.values, tupleize_cols=False)


@dataclass(frozen=True)
class _Index:
    levels: list[_Column] | range
    names: list[Any]
    is_multi: bool = False
    freq: str | None = None

    @classmethod
    def of(cls, index: pd.Index) -> "_Index":
        if isinstance(index, pd.RangeIndex):
            return cls(range(index.start, index.stop, index.step), [index.name])
        levels = [_Column.of(index.get_level_values(at)) for at in range(index.nlevels)]
        freq = index.freqstr if isinstance(index, pd.DatetimeIndex) else None
        return cls(levels, list(index.names), isinstance(index, pd.MultiIndex), freq)

    def restored(self) -> pd.Index:
        if isinstance(self.levels, range):
            return pd.Index(self.levels, name=self.names[0], tupleize_cols=False)
        levels = [level.index() for level in self.levels]
        if self.is_multi:
            return pd.MultiIndex.from_arrays(levels, names=self.names)
        index = levels[0].rename(self.names[0])
        try:
            return index if self.freq is None else pd.DatetimeIndex(index, freq=self.freq)
        except ValueError:  # a name cannot hold a calendar of holidays
            return index


@dataclass(frozen=True)
class _Table:
    """A frame, or without ``header`` a series."""

    columns: list[_Column]
    rows: _Index
    header: _Index | None
    name: Any = None

    @classmethod
    def of(cls, table: pd.Series | pd.DataFrame) -> "_Table":
        rows = _Index.of(table.index)
        if isinstance(table, pd.Series):
            return cls([_Column.of(table)], rows, None, table.name)
        return cls([_Column.of(part) for _, part in table.items()], rows, _Index.of(table.columns))

    def restored(self) -> pd.Series | pd.DataFrame:
        rows = self.rows.restored()
        indexes = [column.index() for column in self.columns]
        parts = [pd.Series(index, dtype=index.dtype, copy=True) for index in indexes]
        if self.header is None:
            return pd.Series(parts[0], name=self.name).set_axis(rows)
        frame = pd.DataFrame(dict(enumerate(parts)), pd.RangeIndex(len(rows)))
        return frame.set_axis(rows).set_axis(self.header.restored(), axis=1)


def without_pandas(state: dict[str, Any]) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if isinstance(value, pd.Index):
            return _Index.of(value)
        is_table = type(value) in (pd.Series, pd.DataFrame)
        is_small = is_table and value.size <= _MOST_CELLS and not value.attrs
        return _Table.of(value) if is_small else value

    return _mapped(state, plain, {})


def with_pandas(state: dict[str, Any]) -> dict[str, Any]:
    """The reverse of `without_pandas`."""
    return _mapped(state, lambda v: v.restored() if isinstance(v, _Index | _Table) else v, {})


def _mapped(value: Any, change: Callable[[Any], Any], done: dict[int, Any]) -> Any:
    """``change`` on all that dicts, lists and tuples hold. What was one object stays one."""
    if id(value) not in done:
        kind = type(value)
        if kind is dict:
            found = {key: _mapped(part, change, done) for key, part in value.items()}
        elif kind in (list, tuple) or (isinstance(value, tuple) and hasattr(kind, "_make")):
            found = getattr(kind, "_make", kind)(_mapped(part, change, done) for part in value)
        else:
            found = change(value)
        done[id(value)] = found
    return done[id(value)]
