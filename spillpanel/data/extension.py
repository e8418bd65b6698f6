"""A panel with new rows laid over it."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.data.cross_section import CrossSection
from spillpanel.data.frames import as_frame, column, column_names, refuse_rows
from spillpanel.data.labels import encode_ids, encode_units, match
from spillpanel.data.panel import Panel, _identifiers
from spillpanel.data.periods import OFF_CALENDAR
from spillpanel.data.row_index import RowIndex
from spillpanel.errors import SpillpanelError, listed

_UNIT = "(unit)"
_PERIOD = "(period)"


@dataclass(frozen=True)
class Extension:
    """The joint ``panel``. Known units keep their codes, and periods move up by ``shift``.

    Attributes
    ----------
    index, rows : the new rows' labels, and their sorted rows in ``panel``.
    origin : for each sorted row of ``panel``, the same unit and period's in the old one, or -1.
    lacking : the wanted columns that the new rows do not have.
    """

    panel: Panel
    index: pd.Index
    rows: np.ndarray
    origin: np.ndarray
    shift: int
    lacking: list[Any]

    @property
    def periods(self) -> list[int]:
        """The periods that have new rows."""
        return np.unique(self.panel._rows.period[self.rows]).tolist()


def extend(panel: Panel, data: Any, columns: Collection[Any]) -> Extension:
    """The fitted rows and the new ones together."""
    if not isinstance(panel, CrossSection):
        return _extend_panel(panel, data, columns)
    unit, numbered = panel._ids
    # A cross-section is a panel of one period, in which new rows without ids are new units.
    frames = [panel._frame, data._frame if isinstance(data, Panel) else as_frame(data, "new rows")]
    if numbered:
        ids = np.split(np.arange(sum(map(len, frames))), [len(frames[0])])
    else:
        name = panel._frame.index.name if unit is None else unit
        ids = [column(frame, name, "unit column").array for frame in frames]
    old, new = (f.assign(**{_UNIT: i, _PERIOD: 0}) for f, i in zip(frames, ids, strict=True))
    return _extend_panel(Panel(old, _UNIT, _PERIOD), new, columns)


def _extend_panel(panel: Panel, data: Any, columns: Collection[Any]) -> Extension:
    """Join the ``columns`` of both. A new row replaces the old values that it has a column for."""
    old = panel._rows
    frame, ids, times = _read(panel, data)
    unit, units = _unit_codes(ids, old.units)
    time_codes, time_labels = encode_ids(times, "time column of the new rows")
    period = old.calendar.locate(time_labels, "time column of the new rows").take(time_codes)
    problem = f"The period falls between the fit's steps of {old.calendar.describe_step()}"
    refuse_rows(period == OFF_CALENDAR, frame.index, problem, "Correct or drop those rows.")
    keys = pd.Index(period * len(units) + unit)
    problem = "A unit and period is repeated"
    refuse_rows(keys.duplicated(), frame.index, problem, "Keep one row for each pair.")
    old_keys = old.period * len(units) + old.unit
    found = np.minimum(np.searchsorted(old_keys, keys), len(old) - 1)
    replaced = np.where(old_keys[found] == keys, found, -1)
    kept = np.setdiff1d(np.arange(len(old)), replaced[replaced >= 0], assume_unique=True)
    origin = np.concatenate([kept, replaced])

    joint = object.__new__(Panel)
    lacking = [name for name in columns if name not in column_names(frame)]
    sources = np.where(origin >= 0, old.order[origin], -1)
    values = {}
    for name in columns:
        earlier = column(panel._frame, name).reset_index(drop=True)
        if name in lacking:
            values[name] = earlier.reindex(sources).array
        else:
            values[name] = _joined(earlier.take(sources[: len(kept)]), column(frame, name)).array
    labels = panel._frame.index[sources[: len(kept)]].append(frame.index) if len(kept) else None
    joint._frame = pd.DataFrame(values, index=frame.index if labels is None else labels)
    shift = max(-int(period.min()), 0)
    calendar = replace(old.calendar, origin=old.calendar.origin - shift * old.calendar.step)
    periods = np.concatenate([old.period[kept], period]) + shift
    present = np.unique(periods)
    names = pd.Series([calendar.label(p) for p in present], index=present, name=panel.time)
    joint._rows = RowIndex(np.concatenate([old.unit[kept], unit]), periods, units, names, calendar)
    order = joint._rows.order
    sorted_rows = np.empty_like(order)
    sorted_rows[order] = np.arange(len(order))
    return Extension(joint, frame.index, sorted_rows[len(kept) :], origin[order], shift, lacking)


def _read(panel: Panel, data: Any) -> tuple[pd.DataFrame, pd.Series, pd.Series]:
    if isinstance(data, Panel):
        return data._frame, *_identifiers(data._frame, *data._arguments[:2])
    frame = as_frame(data, "new rows")
    if not len(frame):
        raise SpillpanelError("There are no new rows. Check the filter that produced them.")
    names = [panel.unit, panel.time]
    if all(name in column_names(frame) for name in names):
        return frame, *_identifiers(frame, *names)
    if frame.index.nlevels == 2 and (None in names or not any(frame.index.names)):
        return frame, *_identifiers(frame, None, None)
    raise SpillpanelError(
        f"The new rows must name their unit and period as the fitted data do, in {listed(names)}. "
        "Add those columns, or pass a Panel."
    )


def _unit_codes(ids: pd.Series, known: pd.Index) -> tuple[np.ndarray, pd.Index]:
    codes, labels = encode_units(ids, "unit column of the new rows")
    positions = match(labels, known, "the new rows", "the fitted data")
    new = positions < 0
    positions[new] = len(known) + np.arange(new.sum())
    return positions.take(codes), known.append(labels[new]) if new.any() else known


def _joined(earlier: pd.Series, later: pd.Series) -> pd.Series:
    if not len(earlier):
        return later
    if later.isna().all():
        # A column of blanks has no type of its own to impose.
        return earlier.reset_index(drop=True).reindex(range(len(earlier) + len(later)))
    return pd.concat([earlier, later], ignore_index=True)
