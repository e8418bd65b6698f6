"""The words in which summaries describe a connectedness fit."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from spillpanel.errors import counted
from spillpanel.report.layout import Layout, simple_layout
from spillpanel.report.table import frame_layout

if TYPE_CHECKING:
    from spillpanel.models.connectedness.results import ConnectednessResults

FLOOR = "The noise floor is the least total that as many independent series would show."
_LARGEST_FULL_TABLE = 10
_RANKED = 5


def period(label: Any) -> str:
    midnight = isinstance(label, pd.Timestamp) and label == label.normalize()
    return str(label.date() if midnight else label)


def references(options: Mapping[str, Any], factors: str) -> list[str]:
    first = "diebold2009" if options["decomposition"] == "cholesky" else "diebold2012"
    return [first] + ["manta2023"] * (options["method"] != "ols" or factors != "none")


def method_rows(options: Mapping[str, Any], lags: int) -> list[tuple[str, str]]:
    method = {"ols": "least squares"}.get(options["method"], options["method"])
    if options["penalty"] is not None:
        method += f", penalty {options['penalty']:g}"
    elif options["method"] != "ols":
        method += f", {options['folds']}-fold cross-validation"
    decomposition = f"{options['decomposition']}, horizon {options['horizon']}"
    return [("VAR", f"{counted(lags, 'lag')}, {method}"), ("Decomposition", decomposition)]


def summary_parts(result: ConnectednessResults) -> tuple[list[Layout], list[str]]:
    facts, count = result._facts, len(result._names)
    rows = [
        ("Series", f"{count:,}"),
        ("Periods", f"{result.nobs + result.lags:,} ({' to '.join(facts['span'])})"),
        *[("Rows lost", f"{facts['rows_cut']:,} (empty, at the ends)")] * bool(facts["rows_cut"]),
        ("Common factors", facts["factors"]),
        *method_rows(result._options, result.lags),
        ("Largest root", f"{result.largest_root:.3f}"),
    ]
    if result.method in ("lasso", "elastic-net"):
        empty = int((result.penalties["nonzero"] == 0).sum())
        rows.append(("Granger density", f"{result.granger_density():.3f}"))
        rows.append(("Empty equations", f"{empty:,}"))
    rows.append(
        ("Total, full sample", f"{result.total:.2f}% (noise floor {result.noise_floor:.2f}%)")
    )
    layouts, remarks = [simple_layout(None, rows, "Connectedness")], [FLOOR]
    if count <= _LARGEST_FULL_TABLE:
        layouts += result.to_table(2)._layouts
    else:
        measures = pd.concat([result.to_others, result.from_others, result.net], axis=1)
        measures = measures.set_axis(["to others", "from others", "net"], axis=1)
        ranked = measures.sort_values("net", ascending=False, kind="stable").round(2)
        ends = pd.concat([ranked.head(_RANKED), ranked.tail(_RANKED)])
        layouts.append(frame_layout(ends, 2, "Largest net senders and receivers", _RANKED))
    if result._groups is not None and result._groups.nunique() <= _LARGEST_FULL_TABLE:
        caption = "Mean share for a pair of series, from the column's group to the row's"
        layouts.append(frame_layout(result.by_group().round(3).rename_axis(None), 3, caption))
    if result.decomposition == "cholesky":
        remarks.append("Cholesky shares depend on the order of the columns.")
    return layouts, remarks
