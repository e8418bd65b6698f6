"""Regressors that look like a policy or a trend, which their own past instruments badly."""

import numpy as np

from spillpanel.formula.columns import DesignColumn
from spillpanel.linear.sample import marked
from spillpanel.models.network_panel.equation import Equation

_VALUES_LOOKED_AT = 50_000
_SHARE_UNCHANGED = 0.7
_SHARE_ONE_WAY = 0.8


def policy_terms(equation: Equation) -> list[str]:
    """The predetermined covariates that seldom change, or keep their course."""
    plain = [c.term.timing is None and not c.term.endogenous for c in equation.columns]
    candidates = marked(equation.columns, plain & ~equation.holds_outcome & ~equation.exogenous)
    return [column.name for column in candidates if _is_steady(equation, column)]


def exog_remedy(names: list[str]) -> str:
    terms = " + ".join(dict.fromkeys(names))
    return f"If it does not respond to past outcomes, write exog({terms})."


def _is_steady(equation: Equation, column: DesignColumn) -> bool:
    index = equation.panel._rows
    units = equation.panel_units[
        :: 1 + len(equation.panel_units) * len(index.blocks) // _VALUES_LOOKED_AT
    ]
    table = np.array([index.by_unit(column.values, period).take(units) for period in index.blocks])
    changes = np.diff(table, axis=0)
    seen = ~np.isnan(changes)
    if seen.sum() < 2 * len(units):
        return False
    changes = np.nan_to_num(changes)
    unchanged = np.mean(changes[seen] == 0)
    one_way = np.abs(changes.sum(axis=0)).sum() >= _SHARE_ONE_WAY * np.abs(changes).sum()
    return bool(unchanged >= _SHARE_UNCHANGED or one_way)
