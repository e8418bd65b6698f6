"""Drop, by name, regressors that the effects absorb or that repeat others."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from spillpanel.errors import SpillpanelError, counted, listed
from spillpanel.estimation.linear import independent_columns
from spillpanel.formula.columns import DesignColumn


def independent_regressors(
    values: np.ndarray, columns: Sequence[DesignColumn], effects: str
) -> tuple[np.ndarray, list[str]]:
    """Marks for the columns to keep, and doubts. ``values`` are free of the named ``effects``."""
    gram = values @ values.T
    kept, absorbed = independent_columns(gram), np.diag(gram) == 0
    names = np.array([column.name for column in columns], dtype=object)
    if not kept.any():
        raise SpillpanelError(
            f"No regressor is left: {listed(names)} would be absorbed by {effects}. Use "
            "regressors with variation of their own, or coarser effects."
        )
    causes = {
        f"absorbed by {effects}": absorbed,
        "collinear with earlier regressors once the effects are removed": ~kept & ~absorbed,
    }
    return kept, [
        f"Dropped {counted(int(dropped.sum()), 'regressor')}, {cause}: "
        f"{listed(names[dropped], 50)}. Leave them out of the formula to silence this."
        for cause, dropped in causes.items()
        if dropped.any()
    ]


def perfect_fit_doubts(residuals: np.ndarray, outcome: np.ndarray) -> list[str]:
    """The doubt, if the outcome itself is collinear with the regressors."""
    if residuals @ residuals > 1e-22 * (outcome @ outcome):
        return []
    return [
        "The fit is perfect, so the standard errors are rounding error. Check whether a "
        "regressor is the outcome under another name."
    ]
