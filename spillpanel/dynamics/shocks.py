"""Read the many ways to say who is shocked."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.data.labels import match
from spillpanel.errors import SpillpanelError, counted, listed, shown

EVERYONE = "all"


def read_shock(shock: Any, units: Mapping[str, pd.Index], when: str) -> np.ndarray:
    """The shock to each of the groups' ``units``, stacked. ``when`` names their period."""
    sizes = {group: np.zeros(len(ids)) for group, ids in units.items()}
    for group, part in _by_group(shock, units, when).items():
        sizes[group] = _spread(part, units[group], f" of {group!r}" if group else "", when)
    stacked = np.concatenate(list(sizes.values()))
    if not stacked.any():
        raise SpillpanelError("The shock is zero for every unit. Name a unit, or give it a size.")
    return stacked


def _by_group(shock: Any, units: Mapping[str, pd.Index], when: str) -> Mapping[str, Any]:
    def is_group(name: Any) -> bool:
        return isinstance(name, str) and bool(name) and name in units

    if isinstance(shock, Mapping) and shock and all(map(is_group, shock)):
        return shock
    if isinstance(shock, pd.Series) and shock.index.nlevels == 2:
        parts = {name: part.droplevel(0) for name, part in shock.groupby(level=0)}
        if all(map(is_group, parts)):
            return parts
    names = shock if isinstance(shock, list | tuple | set) else [shock]
    if names and all(map(is_group, names)):
        return dict.fromkeys(names, EVERYONE)
    if len(units) == 1 or (isinstance(shock, str) and shock == EVERYONE):
        return dict.fromkeys(units, shock)
    ids = _as_sizes(shock).index
    owners = [g for g, known in units.items() if (match(ids, known, "the shock", g) >= 0).all()]
    if len(owners) != 1:
        problem = f"units of each of {listed(owners)}" if owners else "not the units of one group"
        raise SpillpanelError(
            f"The shock names {listed(ids, 3)}: {problem} in {when}. Give one of the groups "
            f"with an equation, {listed(units)}, or a dict such as {{{next(iter(units))!r}: ids}}."
        )
    return {owners[0]: shock}


def _spread(shock: Any, units: pd.Index, whose: str, when: str) -> np.ndarray:
    if isinstance(shock, str) and shock == EVERYONE and EVERYONE not in units:
        return np.ones(len(units))
    sizes = _as_sizes(shock)
    spread = np.zeros(len(units))
    spread[find_units(sizes.index, units, whose, when)] = sizes.to_numpy()
    return spread


def find_units(ids: pd.Index, units: pd.Index, whose: str, when: str) -> np.ndarray:
    positions = match(ids, units, "the chosen units", "the data")
    if (positions < 0).any():
        raise SpillpanelError(
            f"Found no outcome in {when} for {counted(int((positions < 0).sum()), 'unit')}{whose}: "
            f"{listed(ids[positions < 0], 3)}. The ids there look like {listed(units[:3])}. Check "
            f"the spelling, choose another period=, or give {EVERYONE!r} for every unit."
        )
    return positions


def _as_sizes(shock: Any) -> pd.Series:
    if isinstance(shock, pd.DataFrame):
        raise SpillpanelError("The shock is a frame. Give a Series of sizes, indexed by unit.")
    if not isinstance(shock, Mapping | pd.Series):
        ids = list(shock) if pd.api.types.is_list_like(shock) else [shock]
        shock = pd.Series(1.0, index=pd.Index(ids, tupleize_cols=False))
    given = pd.Series(shock)
    sizes = pd.to_numeric(given, errors="coerce").astype(float)
    bad = ~np.isfinite(sizes.to_numpy())
    if bad.any():
        raise SpillpanelError(
            f"The shock has no finite size for {counted(int(bad.sum()), 'key')}, first "
            f"{shown(given.index[bad][0])}. Map unit ids to numbers, or groups that have an "
            "equation to their units."
        )
    if sizes.index.has_duplicates:
        repeated = sizes.index[sizes.index.duplicated()].unique()
        raise SpillpanelError(
            f"The shock names {counted(len(repeated), 'unit')} more than once: "
            f"{listed(repeated, 3)}. Name each once."
        )
    return sizes
