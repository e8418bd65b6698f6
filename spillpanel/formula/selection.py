"""Read ``weights=`` and ``subset=``."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.data.frames import column, column_names, refuse_rows
from spillpanel.data.labels import is_among
from spillpanel.data.panel import Panel
from spillpanel.errors import SpillpanelError, shown, unknown
from spillpanel.formula import values as factor_values
from spillpanel.formula.quoting import STRING

# A name that is held equal or unequal to a value, or to a list's first. Quoted text is skipped.
_EQUALITY = re.compile(
    rf"{STRING}|(?<![\w.@])(?P<name>`[^`]*`|\w+)(\s*[=!]=|\s+(not\s+)?in)[\s\[(]*"
    rf"(?P<value>{STRING}|-?\d[\d.]*)"
)


@dataclass(frozen=True, eq=False)
class Selection:
    """Each row's weight and place in the subset, in the caller's order, and their names."""

    weights: np.ndarray | None = None
    weights_name: str | None = None
    subset: np.ndarray | None = None
    subset_name: str | None = None


def read_selection(
    panel: Panel, weights: Any, subset: Any, context: Mapping[str, Any]
) -> Selection:
    """What the options of a model say of its panel's rows."""
    return Selection(*read_weights(panel, weights), *read_subset(panel, subset, context))


def read_weights(panel: Panel, weights: Any) -> tuple[np.ndarray | None, str | None]:
    """The weights, with NaN for a missing one, and their name."""
    if weights is None:
        return None, None
    frame = panel._frame
    # A short tuple names a column under two headings.
    is_name = len(weights) != len(frame) if isinstance(weights, tuple) else True
    if isinstance(weights, Hashable) and is_name:
        series = _weights_column(frame, weights)
    else:
        series = _on_rows(weights, frame.index, "weights=")
    name = "given values" if series.name is None else str(series.name)
    values = factor_values.from_series(series)
    if not factor_values.is_numeric(values):
        example = series.dropna().tolist()[:1] or [np.nan]
        raise SpillpanelError(
            f"The weights ({name}) hold text, categories or dates, like {shown(example[0])}, where "
            "numbers are needed. "
            "Convert them with pandas.to_numeric, or name another column."
        )
    return values.astype(float), name


def read_subset(
    panel: Panel, subset: Any, context: Mapping[str, Any]
) -> tuple[np.ndarray | None, str | None]:
    """A mark for each row in the subset, and its words."""
    if subset is None:
        return None, None
    frame = panel._frame
    if isinstance(subset, str):
        # Spaces inside quotes belong to a value.
        name = re.sub(rf"({STRING}|`[^`]*`)|\s+", lambda found: found[1] or " ", subset).strip()
        _refuse_unlike_values(frame, name)
        marks = _query(frame, name, context)
    else:
        name = str(getattr(subset, "name", None) or "given rows")
        marks = _on_rows(subset, frame.index, "subset=")
    if (
        not isinstance(marks, pd.Series)
        or pd.api.types.infer_dtype(marks, skipna=True) != "boolean"
    ):
        raise SpillpanelError(
            f"The subset ({name}) must be true or false in each row. Write a comparison, such as "
            "'year >= 1990' or 'urban == 1'."
        )
    chosen = marks.astype("boolean").to_numpy(bool, na_value=False)
    if not chosen.any():
        raise SpillpanelError(
            f"The subset ({name}) selects none of the {len(frame):,} rows. Check its values, and "
            "that it compares text with text and numbers with numbers."
        )
    return chosen, name


def check_weights(selection: Selection, index: pd.Index) -> None:
    """Refuse weights that mean nothing, unless they lie outside the subset."""
    if selection.weights is not None:
        wrong = (selection.weights < 0) | np.isinf(selection.weights)
        refuse_rows(
            wrong if selection.subset is None else wrong & selection.subset,
            index,
            f"The weight ({selection.weights_name}) is negative or infinite",
            "Correct those rows, or leave them out with subset=.",
        )


def refuse_weights(weights: Any, model: str, reason: str) -> None:
    if weights is not None:
        raise SpillpanelError(f"{model} cannot honour weights=: {reason}")


def _weights_column(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    try:
        return column(frame, name, "weights= column")
    except SpillpanelError as error:
        if not re.search(r"[/*(]", str(name)):
            raise
        raise SpillpanelError(
            f"{error} For an expression, pass its values as a Series, such as 1 / data['variance']."
        ) from None


def _refuse_unlike_values(frame: pd.DataFrame, text: str) -> None:
    """Text never equals a number, so ``fips != 1001`` would keep the id "01001" in silence."""
    for found in _EQUALITY.finditer(text):
        name = (found["name"] or "").strip("`")
        if list(frame.columns).count(name) != 1 or frame[name].isna().all():
            continue
        values = frame[name].dropna()
        if isinstance(values.dtype, pd.CategoricalDtype):
            values = values.cat.categories.to_series()
        if found["value"][0] in "'\"":
            unlike = pd.api.types.is_numeric_dtype(values)
        else:
            unlike = pd.api.types.infer_dtype(values) == "string"
        if unlike:
            raise SpillpanelError(
                f"The subset ({text}) compares {name} with {found['value']}, but its values are "
                f"like {shown(values.iloc[0])}, and text never equals a number. Spell the value as "
                "the data do, with quotes around text only."
            )


def _query(frame: pd.DataFrame, text: str, context: Mapping[str, Any]) -> Any:
    """As `DataFrame.query` reads it."""
    try:
        return frame.eval(text, engine="python", local_dict=dict(context), global_dict={})
    except NameError as error:
        found = re.search(r"'(.*)'", str(error))
        name = found[1] if found else text
        if name.startswith("BACKTICK_QUOTED_STRING_"):  # pandas has respelled it
            quoted = re.findall(r"`([^`]*)`", text)
            name = next((word for word in quoted if word not in column_names(frame)), text)
        raise SpillpanelError(
            f"In the subset {text!r}: {unknown('column', name, column_names(frame))} Put text in "
            "quotes, and @ before a variable of yours."
        ) from None
    except Exception as error:
        raise SpillpanelError(
            f"Cannot compute the subset {text!r} ({type(error).__name__}: {error}). Write it as "
            "for DataFrame.query, such as \"year >= 1990 and state != 'Texas'\". For lags and "
            "network terms, pass a Series of true and false, built with spp.lag or spp.netmean."
        ) from None


def _on_rows(values: Any, index: pd.Index, option: str) -> pd.Series:
    """A Series is lined up with the data by its index, and an array by position."""
    if not isinstance(values, pd.Series):
        if np.ndim(values) != 1 or len(values) != len(index):
            raise SpillpanelError(
                f"{option} must be text, or have one value for each of the {len(index):,} rows. "
                "Pass a Series with the data's index."
            )
        return pd.Series(np.asarray(values), index)
    if values.index.equals(index):
        return values
    if not (values.index.is_unique and index.is_unique and is_among(index, values.index).all()):
        raise SpillpanelError(
            f"The index of the Series in {option} does not match the data's. Make it a column of "
            "the data, and give its name."
        )
    return values.reindex(index)
