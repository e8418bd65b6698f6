"""Find the columns of an edge list by their usual names."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import pandas as pd

from spillpanel.data.frames import column, column_names
from spillpanel.errors import SpillpanelError, listed, warn

USUAL_NAMES = {
    "source": ("source", "from"),
    "target": ("target", "to"),
    "weight": ("weight", "weights"),
    "time": ("time", "period", "year", "quarter", "month", "date"),
}
_IF_UNUSED = {"weight": "All links get the same weight", "time": "All periods are pooled"}


class Roles(NamedTuple):
    """The column for each part. None or True finds it by its usual name, and False ignores it."""

    source: Any
    target: Any
    weight: Any
    time: Any


def find_column(frame: pd.DataFrame, role: str, given: Any, name: str) -> Any:
    """The column that the user gave for ``role``, or else the one with a usual name."""
    if given is False:
        return None
    if given is not None and given is not True:
        return column(frame, given, f"{role} column").name
    found = _usual(list(frame.columns), role)
    if len(found) > 1 or (given and not found):
        raise SpillpanelError(
            f"In {name}, any of {listed(found or frame.columns)} could be the {role} column. "
            f"Name one with {role}=."
        )
    return found[0] if found else None


def doubt_unused(frame: pd.DataFrame, roles: Roles) -> None:
    """Warn of a column that varies, and that a file's reader would take for weights or periods."""
    unused = [label for label in column_names(frame) if label not in roles]
    for role, outcome in _IF_UNUSED.items():
        if getattr(roles, role) is not None:
            continue
        if found := [label for label in _usual(unused, role) if _varies(frame, label)]:
            warn(
                f"{outcome}, although the edge list has {listed(found)}. Name the column with "
                f"{role}=, or confirm with {role}=False."
            )


def _usual(labels: list[Hashable], role: str) -> list[Hashable]:
    return [label for label in labels if str(label).casefold() in USUAL_NAMES[role]]


def _varies(frame: pd.DataFrame, label: Hashable) -> bool:
    try:
        return column(frame, label).nunique() > 1
    except (SpillpanelError, TypeError):  # two columns of that name, or lists in its cells
        return True
