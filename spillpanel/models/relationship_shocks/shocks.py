"""The recovered shocks by firm, bank and period. They come as an array of two rows."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.data.frames import name_list, refuse_rows
from spillpanel.data.panel import Panel
from spillpanel.errors import SpillpanelError, check_choice, shown
from spillpanel.formula.selection import read_weights
from spillpanel.models.relationship_shocks.impact_matrix import SHOCKS
from spillpanel.models.relationship_shocks.register import IdColumns, Register
from spillpanel.report.layout import number, simple_layout
from spillpanel.report.table import Table

_ROLES = {"firm": "firm", "bank": "bank", "period": "time", "time": "time"}
_PLURALS = {"firm": "firms", "bank": "banks", "time": "periods"}
_QUANTILES = [0.1, 0.25, 0.5, 0.75, 0.9]


def read_roles(by: Any, columns: IdColumns) -> list[str]:
    """The roles that ``by`` names, each by its own name or by that of its column."""
    held = {name: role for role, name in columns._asdict().items() if name is not None}
    roles = _ROLES | held
    clear = {name: role for name, role in roles.items() if _ROLES.get(name, role) == role}
    names = name_list(by)
    for name in names or [None]:
        check_choice("group in by=", name, roles)
        if name not in clear:
            meanings = _ROLES[name], held[name]
            raise SpillpanelError(
                f"{shown(name)} in by= is ambiguous: it is a word for the {_PLURALS[meanings[0]]}, "
                f"and the column of the {_PLURALS[meanings[1]]}. "
                + " ".join(_remedy(role, name, clear) for role in meanings)
            )
    return [roles[name] for name in names]


def _remedy(role: str, ambiguous: Hashable, clear: dict[Hashable, str]) -> str:
    names = [f"write {shown(name)}" for name in clear if clear[name] == role]
    remedy = names[0] if names else f"rename the column {shown(ambiguous)} and fit again"
    return f"For the {_PLURALS[role]}, {remedy}."


def grouped(shocks: np.ndarray, register: Register, roles: Sequence[str]) -> Any:
    return pd.DataFrame(shocks.T, columns=SHOCKS).groupby(_keys(register, roles))


def means(
    columns: pd.DataFrame, weights: np.ndarray | None, register: Register, roles: Sequence[str]
) -> pd.DataFrame:
    """Each group's means, and its rows that have weight. Without any, its means are NaN."""
    keys = _keys(register, roles)
    if weights is None:
        groups = columns.groupby(keys)
        return groups.mean().assign(relationships=groups.size())
    totals = pd.Series(weights).groupby(keys).sum()
    found = columns.mul(weights, axis=0).groupby(keys).sum().div(totals, axis=0)
    return found.assign(relationships=pd.Series(weights > 0).groupby(keys).sum())


def sample_weights(panel: Panel, weights: Any, register: Register) -> np.ndarray | None:
    """The weights of the register's rows."""
    values, name = read_weights(panel, weights)
    if values is None:
        return None
    values = values.take(register.positions)
    refuse_rows(
        ~np.isfinite(values) | (values < 0),
        panel._frame.index.take(register.positions),
        f"The weight ({name}) is missing, negative or infinite",
        "Correct those rows. A weight of 0 leaves a row out of the means.",
    )
    return values


def _keys(register: Register, roles: Sequence[str]) -> list[pd.Index]:
    return [register.ids[role].labels.take(register.ids[role].codes) for role in roles]


def variation(
    shocks: np.ndarray, register: Register, caption: str | None, label: str | None
) -> Table:
    rows = []
    for side, shock in zip(("firm", "bank"), SHOCKS, strict=True):
        cells = grouped(shocks, register, [side, "time"])[shock]
        for name, values in (("Mean", cells.mean()), ("Std. dev.", cells.std().dropna())):
            levels = values.quantile(_QUANTILES).tolist()
            figures = (number(v, 3) for v in [*levels, levels[3] - levels[1], values.std()])
            rows.append([f"{name} of {shock} in a {side}-period", *figures, len(values)])
    header = ["", *(f"p{100 * level:g}" for level in _QUANTILES), "IQR", "Std. dev.", "Cells"]
    note = "Shocks are standardised. Cells with one relationship have no standard deviation."
    return Table(replace(simple_layout(header, rows, caption), label=label, notes=(note,)))
