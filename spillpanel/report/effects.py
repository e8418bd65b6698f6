"""One row for each fixed effect, whatever each model or package calls it."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from spillpanel.report.foreign import Variables, variables
from spillpanel.report.labels import TIMES, Labels, term_key
from spillpanel.report.layout import joined

_UNIT = "Unit effects"
_PERIOD = "Period effects"
_NAMED = "Effects for "
_BY_PERIOD = " by period"


class _Effect(NamedTuple):
    """The ``row`` that shows it, the ``name`` that its fit gave it, and its cell."""

    row: str
    name: str
    value: Any


def is_effect(name: str) -> bool:
    return name in (_UNIT, _PERIOD, "Other effects") or name.startswith(_NAMED)


def effect_rows(
    results: Sequence[Any], facts: Sequence[Mapping[str, Any]], labels: Labels
) -> list[tuple[str, list[Any]]]:
    """Each effect's label and cells, from each result's automatic rows, its ``facts``."""
    known = [variables(result) for result in results]
    pairs = list(zip(known, facts, strict=True))
    roles = {
        _UNIT: {own.unit for own, rows in pairs if _UNIT in rows} - {None},
        _PERIOD: {own.time for own, rows in pairs if _PERIOD in rows} - {None},
    }
    found = [
        [_placed(name, value, own, roles) for name, value in rows.items() if is_effect(name)]
        for own, rows in pairs
    ]
    # By label, so that the user can join rows whose variables have different names.
    rows: dict[str, list[str]] = {}
    everywhere = [effect for own in found for effect in own]
    by_key: dict[tuple[str, ...], list[_Effect]] = {}
    for effect in sorted(everywhere, key=lambda e: (e.row != _UNIT, e.row != _PERIOD)):
        by_key.setdefault(term_key(effect.row.removeprefix(_NAMED)), []).append(effect)
    for effects in by_key.values():
        label = _label(effects, roles, labels)
        rows.setdefault(label, []).extend(effect.row for effect in effects)
    return [
        (label, [_cell(names, own, r, roles) for own, r in zip(found, results, strict=True)])
        for label, names in rows.items()
    ]


def _placed(name: str, value: Any, own: Variables, roles: Mapping[str, set[Any]]) -> _Effect:
    if name == _UNIT and len(roles[_UNIT]) > 1 and own.unit is not None:
        # Counties' effects and states' effects are not one row.
        return _Effect(_NAMED + own.unit, name, value)
    if not name.startswith(_NAMED):
        return _Effect(name, name, value)
    factors = name.removeprefix(_NAMED).split(":")
    if name.endswith(_BY_PERIOD) and own.time is not None:
        factors = [name.removeprefix(_NAMED).removesuffix(_BY_PERIOD), own.time]
    if len(factors) == 1 and roles[_UNIT] == set(factors):
        return _Effect(_UNIT, name, value)
    others = [factor for factor in factors if factor not in roles[_PERIOD]]
    if len(others) == len(factors) - 1:
        return _Effect(_PERIOD, name, f"By {':'.join(others)}" if others else value)
    return _Effect(_NAMED + ":".join(factors), name, value)


def _label(effects: list[_Effect], roles: Mapping[str, set[Any]], labels: Labels) -> str:
    row = effects[0].row
    for name in [row, *(effect.name for effect in effects)]:
        if labels.exact(name) != name:
            return labels.exact(name)
    factors = _variables_of(row, roles)
    words = [labels.exact(factor) for factor in factors]
    if words == factors or (row in roles and len(factors) > 1):
        return effects[0].name if effects[0].name.endswith(_BY_PERIOD) and row != _PERIOD else row
    return joined([joined(words, TIMES), " effects"])


def _variables_of(row: str, roles: Mapping[str, set[Any]]) -> list[str]:
    return sorted(roles[row]) if row in roles else row.removeprefix(_NAMED).split(":")


def _cell(rows: list[str], own: list[_Effect], result: Any, roles: Mapping[str, set[Any]]) -> Any:
    values = [effect.value for effect in own if effect.row in rows]
    if by := [value.removeprefix("By ") for value in values if isinstance(value, str)]:
        return f"By {' and by '.join(by)}"
    if any(values):
        return True
    if result is None:
        return None
    alone = [names[0] for row in rows if len(names := _variables_of(row, roles)) == 1]
    dummy = re.compile(r"(?:C\(([^,()]+)(?:,.*)?\)|([^()]+))\[[^:]*\]")
    coded = {match[1] or match[2] for t in result.params.index if (match := dummy.fullmatch(t))}
    if coded.intersection(alone):
        return True
    return False if values or variables(result).lists_effects else None
