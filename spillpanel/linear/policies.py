"""Regressors that look like a policy or a trend, which their own past instruments badly."""

import numpy as np

from spillpanel.data.panel import Panel
from spillpanel.formula.columns import DesignColumn

_VALUES_LOOKED_AT = 50_000
_SHARE_UNCHANGED = 0.7
_SHARE_ONE_WAY = 0.8


def exog_remedy(names: list[str]) -> str:
    terms = " + ".join(dict.fromkeys(names))
    return f"If it does not respond to past outcomes, write exog({terms})."


def is_steady(column: DesignColumn, panel: Panel, units: np.ndarray) -> bool:
    """Whether a column seldom changes, or keeps its course, in the panel's ``units``."""
    index = panel._rows
    units = units[:: 1 + len(units) * len(index.blocks) // _VALUES_LOOKED_AT]
    table = np.array([index.by_unit(column.values, period).take(units) for period in index.blocks])
    changes = np.diff(table, axis=0)
    seen = ~np.isnan(changes)
    if seen.sum() < 2 * len(units):
        return False
    changes = np.nan_to_num(changes)
    unchanged = np.mean(changes[seen] == 0)
    one_way = np.abs(changes.sum(axis=0)).sum() >= _SHARE_ONE_WAY * np.abs(changes).sum()
    return bool(unchanged >= _SHARE_UNCHANGED or one_way)
