"""Read a panel's columns as arrays in its sorted order, and add columns to it."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.data.frames import column, refuse_rows
from spillpanel.data.panel import Panel
from spillpanel.errors import SpillpanelError, shown
from spillpanel.formula.values import from_series, is_numeric, text_error

Names = str | Sequence[Hashable]


def name_list(names: Any) -> list[Any]:
    """One column name or several, as a list without repeats."""
    if names is None:
        return []
    if isinstance(names, str) or not isinstance(names, Iterable):
        return [names]
    if isinstance(names, pd.Series | pd.DataFrame | Mapping):
        raise SpillpanelError(f"Give columns as a list of names, not as a {type(names).__name__}.")
    return list(dict.fromkeys(names))


def floats(frame: pd.DataFrame, name: Hashable, role: str = "column") -> np.ndarray:
    """A column of numbers or flags, in the frame's order, with NaN where it is missing."""
    values = from_series(column(frame, name, role))
    if not is_numeric(values):
        raise text_error(values, str(name))
    return values.astype(float, copy=False)


def numbers(panel: Panel, name: Hashable, role: str = "column", signed: bool = True) -> np.ndarray:
    """A column's finite or missing values, in the panel's sorted order."""
    values = floats(panel._frame, name, role)
    subject = f"The {role} {shown(name)}"
    remedy = "Set those values to missing, or drop the rows."
    refuse_rows(np.isinf(values), panel._frame.index, f"{subject} is infinite", remedy)
    if not signed:
        advice = f"If the sign is a convention, reverse it. {remedy}"
        refuse_rows(values < 0, panel._frame.index, f"{subject} is negative", advice)
    return values.take(panel._rows.order)


def flags(panel: Panel, name: Hashable, role: str = "column") -> np.ndarray:
    """A true-or-false column as 1, 0 and NaN, in the panel's sorted order."""
    values = floats(panel._frame, name, role)
    other = (values != 0) & (values != 1) & ~np.isnan(values)
    problem = f"The {role} {shown(name)} is neither true nor false"
    refuse_rows(other, panel._frame.index, problem, "Code it as 1, 0 or missing.")
    return values.take(panel._rows.order)


def with_columns(
    panel: Panel, values: Mapping[str, np.ndarray], truths: Mapping[str, np.ndarray] | None = None
) -> Panel:
    """A new panel with more columns, given in sorted order. ``truths`` hold 1, 0 and NaN."""
    back = np.empty(len(panel), dtype=np.intp)
    back[panel._rows.order] = np.arange(len(panel))
    added: dict[str, Any] = {name: array.take(back) for name, array in values.items()}
    for name, array in (truths or {}).items():
        added[name] = pd.arrays.BooleanArray((array == 1).take(back), np.isnan(array).take(back))
    frame = panel._frame.copy(deep=False)
    for name, array in added.items():
        frame[name] = pd.Series(array, index=frame.index, copy=False)
    wider = object.__new__(Panel)  # the rows are the same, so their index is too
    vars(wider).update(vars(panel), _frame=frame)
    return wider


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """``top / bottom``, missing unless ``bottom`` is positive."""
    shape = np.broadcast_shapes(top.shape, bottom.shape)
    return np.divide(top, bottom, out=np.full(shape, np.nan), where=bottom > 0)
