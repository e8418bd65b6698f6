"""A table with one row for each unit."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.data.frames import as_frame, column, index_level, snapshot
from spillpanel.data.labels import encode_units
from spillpanel.data.panel import Panel
from spillpanel.data.periods import build_calendar
from spillpanel.data.row_index import RowIndex
from spillpanel.data.similar import similar_doubts
from spillpanel.errors import SpillpanelError, counted, shown


class CrossSection(Panel):
    """A panel of one period, so that formulas and networks work on it as on any other.

    The ids are in the column ``unit``, or else in the index; with ``numbered``, rows have none.
    """

    def __init__(self, frame: Any, unit: Hashable | None = None, numbered: bool = False) -> None:
        frame = frame._frame if isinstance(frame, Panel) else frame
        self._frame = frame = snapshot(as_frame(frame, "data"))
        self._ids = (unit, numbered)
        if not len(frame):
            raise SpillpanelError("The data have no rows. Check the filter that produced them.")
        periods = pd.Index([0])
        calendar = build_calendar(periods, None, "period")[0]
        if numbered:
            self._rows = RowIndex.numbered(len(frame), pd.Series(periods), calendar)
        else:
            codes, labels = _read_ids(frame, unit)
            self._rows = RowIndex(codes, np.zeros_like(codes), labels, pd.Series(periods), calendar)
            self._doubt(*similar_doubts(labels, f"unit column {shown(labels.name)}"))

    def __reduce__(self) -> tuple[Any, ...]:
        return CrossSection, (self._frame, *self._ids)


def _read_ids(frame: pd.DataFrame, unit: Hashable | None) -> tuple[np.ndarray, pd.Index]:
    if unit is not None:
        ids = column(frame, unit, "unit column")
    elif frame.index.nlevels == 1 and frame.index.name is not None:
        ids = index_level(frame, 0)
    else:
        raise SpillpanelError(
            "Name the column of ids with unit=, or pass a frame with a named index of ids. "
            "Networks are never matched to data by position."
        )
    codes, labels = encode_units(ids, f"unit column {shown(ids.name)}")
    if len(labels) < len(codes):
        first = ids.iloc[pd.Series(codes).duplicated().argmax()]
        raise SpillpanelError(
            f"The data hold {counted(len(codes) - len(labels), 'duplicate row')} for a unit, first "
            f"for {shown(first)}. This model takes one row a unit: keep one period of a panel."
        )
    return codes, labels.rename(ids.name)
