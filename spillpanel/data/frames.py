"""Accept the user's tables without ever changing them."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.errors import SpillpanelError, counted, shown, unknown

_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def as_frame(table: Any, role: str) -> pd.DataFrame:
    """``table`` as a pandas frame."""
    if isinstance(table, pd.DataFrame):
        return table
    if type(table).__module__.startswith("polars") and hasattr(table, "lazy"):
        # Column by column, because polars' own conversion needs pyarrow.
        columns = table.lazy().collect().get_columns()
        return pd.DataFrame({series.name: _from_polars(series) for series in columns})
    raise SpillpanelError(
        f"The {role} must be a pandas or polars DataFrame, not {type(table).__name__}."
    )


def _from_polars(series: Any) -> Any:
    dtype = series.dtype
    if dtype.is_nested() or str(dtype).endswith("Int128"):
        return pd.Series(series.to_list(), dtype=object)
    values = series.to_numpy()
    if dtype.is_integer() and values.dtype.kind == "f" and (np.abs(values) >= 2.0**53).any():
        return pd.array(series.to_list())  # as floats, such ids would lose their last digits
    if getattr(dtype, "time_zone", None):
        # to_numpy gives UTC, where New Year's Day in Berlin falls in the year before.
        return pd.DatetimeIndex(values, tz="UTC").tz_convert(dtype.time_zone)
    if type(dtype).__name__ == "Enum":
        return pd.Categorical(values, dtype.categories.to_list())
    return values


def _without_arrow_extras(values: pd.Series) -> pd.Series:
    """Arrow's dictionaries and decimals, which pandas can barely work with, as plain objects."""
    arrow_type = str(getattr(values.dtype, "pyarrow_dtype", ""))
    if arrow_type.startswith(("dictionary", "decimal")):
        return pd.Series(values.tolist(), values.index, object, values.name)
    return values


def snapshot(frame: pd.DataFrame) -> pd.DataFrame:
    """A copy that the caller's later edits cannot reach."""
    return frame.copy(deep=not _COPIES_ON_WRITE)


def column_names(frame: pd.DataFrame) -> list[Hashable]:
    """The frame's columns, then its named index levels."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return [*frame.columns, *levels]


def column(frame: pd.DataFrame, name: Hashable, role: str = "column") -> pd.Series:
    """A column, or an index level, by name."""
    if not isinstance(name, Hashable):
        raise SpillpanelError(f"Give the {role} by its name, not as a {type(name).__name__}.")
    if name in frame.columns:
        values = frame[name]
        if isinstance(values, pd.DataFrame):
            raise SpillpanelError(
                f"{values.shape[1]} columns are named {shown(name)}. Rename or drop all but one."
            )
        return _without_arrow_extras(values)
    if name is not None and name in frame.index.names:
        return index_level(frame, frame.index.names.index(name))
    raise unknown(role, name, column_names(frame))


def index_level(frame: pd.DataFrame, position: int) -> pd.Series:
    """A level of the index, as if it were a column."""
    values = _without_arrow_extras(pd.Series(frame.index.get_level_values(position), frame.index))
    values.attrs = frame.attrs
    return values


def name_list(names: Any) -> list[Any]:
    """What an option for one name, several or none holds."""
    if names is None:
        return []
    return list(names) if pd.api.types.is_list_like(names) else [names]


def refuse_rows(bad: np.ndarray, index: pd.Index, problem: str, remedy: str) -> None:
    """Refuse if any row is ``bad``, with their count and the first one's label."""
    if bad.any():
        raise SpillpanelError(
            f"{problem} in {counted(int(bad.sum()), 'row')}, first at index "
            f"{shown(index[int(bad.argmax())])}. {remedy}"
        )
