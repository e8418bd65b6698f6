"""Turn what the user passes as results into the columns of a table or the series of a plot."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spillpanel.data.frames import name_list
from spillpanel.errors import SpillpanelError, counted
from spillpanel.report.foreign import Variables, outcome_name, readable, unpacked
from spillpanel.report.layout import joined


@dataclass(frozen=True)
class Estimates:
    """A column that is no fit, such as the direct effects, under the names that a fit has."""

    params: pd.Series
    bse: pd.Series
    pvalues: pd.Series
    conf_int: Callable[[float], Any]
    warnings: Sequence[str] = ()
    outcome: str = ""
    table_rows: Mapping[str, Any] = field(default_factory=dict)
    _variables: Variables = field(default_factory=Variables)


class Equations(NamedTuple):
    """A column of `Estimates` for each group of a system."""

    equations: Mapping[str, Estimates]
    warnings: Sequence[str]


class Column(NamedTuple):
    """``group`` stands above the ``head``, which is empty until the column has its number."""

    result: Any
    head: str = ""
    group: str = ""

    @property
    def name(self) -> str:
        return joined([part for part in (self.group, self.head) if part], ": ")


def read_columns(results: Any, names: Sequence[str] | None) -> list[Column]:
    """``names`` has a text for each column, or for each of the things passed."""
    keys: list[Any] | None = None
    if isinstance(results, Mapping) and not _holds_tests(results):
        keys = list(results)
        items = list(results.values())
    elif isinstance(results, str | Mapping) or hasattr(results, "params"):
        items = [results]
    else:
        items = list(results) if np.iterable(results) else [results]
    parts = [_spread(item) for item in items]
    columns = [column for part in parts for column in part]
    if not columns:
        raise SpillpanelError("There are no results to show. Pass at least one.")
    given = keys if names is None else name_list(names)
    if given is not None and len(given) == len(parts):
        columns = [c for key, part in zip(given, parts, strict=True) for c in _under(key, part)]
    elif given is not None:
        heads = one_each(given, columns, "names=")
        columns = [c._replace(head=_text(head)) for c, head in zip(columns, heads, strict=True)]
    if names is not None:
        return columns
    return [c._replace(head=c.head or f"({at})") for at, c in enumerate(columns, start=1)]


def equations_by_group(columns: Sequence[Column]) -> dict[str | None, list[Any]]:
    """Each group's equation in each column, or None where the column lacks it."""
    by_column = [getattr(c.result, "equations", None) or {None: c.result} for c in columns]
    groups = dict.fromkeys(group for equations in by_column for group in equations)
    return {group: [equations.get(group) for equations in by_column] for group in groups}


def one_each(values: Any, columns: Sequence[Any], role: str) -> list[Any]:
    values = name_list(values)
    if len(values) != len(columns):
        raise SpillpanelError(
            f"The table has {counted(len(columns), 'column')}, but {role} has "
            f"{counted(len(values), 'value')}. Give one for each column."
        )
    return values


def is_test(value: Any) -> bool:
    return hasattr(value, "pvalue") and hasattr(value, "null")


def _spread(item: Any) -> list[Column]:
    if hasattr(item, "_columns") and not isinstance(item, pd.DataFrame):
        return item._columns()
    if is_test(item):
        return _spread({item.null.rpartition(" = ")[0] or item.null: item})
    if _holds_tests(item):
        return [Column(_from_tests(item))]
    if not isinstance(item, Mapping):
        return [Column(readable(fit)) for fit in unpacked(item)]
    columns = [column for key, value in item.items() for column in _under(key, _spread(value))]
    # A first stage's key is its outcome, which the table shows anyway.
    return [c._replace(head="") if c.head == outcome_name(c.result) else c for c in columns]


def _under(key: Any, columns: list[Column]) -> list[Column]:
    """A name heads its one column, or stands above its several."""
    if len(columns) == 1:
        return [columns[0]._replace(head=_text(key))]
    if len({column.group for column in columns}) == 1:
        return [column._replace(group=_text(key)) for column in columns]
    return [c._replace(group=joined(filter(None, [_text(key), c.group]), ": ")) for c in columns]


def _holds_tests(item: Any) -> bool:
    return isinstance(item, Mapping) and bool(item) and all(map(is_test, item.values()))


def _from_tests(tests: Mapping[Any, Any]) -> Estimates:
    for test in tests.values():
        if test.estimate is None:
            raise SpillpanelError(
                f"The test of {test.null} has no single estimate to show in a column. Put it "
                "at the foot, with statistics= or extra_rows=."
            )
    rows = [(test.estimate, test.std_error, test.pvalue) for test in tests.values()]
    frame = pd.DataFrame(rows, list(map(str, tests)))
    doubts = dict.fromkeys(doubt for test in tests.values() for doubt in test.warnings)
    return Estimates(frame[0], frame[1], frame[2], partial(_intervals, tests), tuple(doubts))


def _intervals(tests: Mapping[Any, Any], alpha: float) -> list[tuple[float, float]]:
    return [test.conf_int(alpha) for test in tests.values()]


def _text(name: Any) -> str:
    return name if isinstance(name, str) else str(name)
