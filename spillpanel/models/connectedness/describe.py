"""The facts of a connectedness fit, and the words in which summaries give them."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from spillpanel.errors import counted
from spillpanel.models.connectedness.fitting import VarOptions
from spillpanel.models.connectedness.spillovers import Spillovers
from spillpanel.report.layout import Layout
from spillpanel.report.table import frame_layout

FLOOR = "The noise floor is the least total that as many independent series would show."
TAILS = (
    "A quantile's residuals are not centred, so tails look connected by construction. The floor "
    "includes that: read the total against it, not against the median's."
)
_WORKS = {"quantile": ["ando2022", "chatziantoniou2021"], "tvp": ["antonakakis2020"]}
_LARGEST_FULL_TABLE = 10
_RANKED = 5


@dataclass(frozen=True)
class VarFacts:
    """How a VAR was fitted. ``span`` and ``rows_cut`` are for a single fit, not for windows."""

    options: VarOptions
    lags: int
    factors: str
    span: str = ""
    rows_cut: int = 0
    standardized: bool = False
    removed: int = 0


def period(label: Any) -> str:
    midnight = isinstance(label, pd.Timestamp) and label == label.normalize()
    return str(label.date() if midnight else label)


def span(index: pd.Index) -> str:
    return f"{period(index[0])} to {period(index[-1])}"


def references(facts: VarFacts) -> list[str]:
    first = "diebold2009" if facts.options.decomposition == "cholesky" else "diebold2012"
    works = [first, *_WORKS.get(facts.options.method, [])]
    return [*works, "manta2023"] if facts.options.penalised or facts.factors != "none" else works


def floor_remarks(options: VarOptions) -> list[str]:
    in_tail = options.method == "quantile" and options.level != 0.5
    return [FLOOR, TAILS] if in_tail else [FLOOR]


def sample_rows(facts: VarFacts, count: int, periods: int) -> list[tuple[str, str]]:
    rows = [("Series", f"{count:,}"), ("Periods", f"{periods:,} ({facts.span})")]
    if facts.rows_cut:
        rows.append(("Rows lost", f"{facts.rows_cut:,} (empty, at the ends)"))
    return rows


def method_rows(facts: VarFacts) -> list[tuple[str, str]]:
    options = facts.options
    method = "least squares" if options.method == "ols" else options.method
    if options.penalty is not None:
        method += f", penalty {options.penalty:g}"
    elif options.penalised:
        method += f", {options.folds}-fold cross-validation"
    elif options.method == "quantile":
        method += f" {options.level:g}"
    elif options.method == "tvp":
        method = f"time-varying, forgetting {options.memory[0]:g} and {options.memory[1]:g}"
    if facts.standardized:
        method += ", standardized"
    return [
        ("Common factors", facts.factors),
        ("VAR", f"{counted(facts.lags, 'lag')}, {method}"),
        ("Decomposition", f"{options.decomposition}, horizon {options.horizon}"),
    ]


def share_layouts(shares: Spillovers) -> list[Layout]:
    """The whole table or its two ends, and the flows between any groups."""
    if len(shares._names) <= _LARGEST_FULL_TABLE:
        layouts = list(shares.to_table(2)._layouts)
    else:
        measures = pd.concat([shares.to_others, shares.from_others, shares.net], axis=1)
        measures = measures.set_axis(["to others", "from others", "net"], axis=1)
        ranked = measures.sort_values("net", ascending=False, kind="stable").round(2)
        ends = pd.concat([ranked.head(_RANKED), ranked.tail(_RANKED)])
        layouts = [frame_layout(ends, 2, "Largest net senders and receivers", _RANKED)]
    if shares._groups is not None and shares._groups.nunique() <= _LARGEST_FULL_TABLE:
        caption = "Mean share for a pair of series, from the column's group to the row's"
        layouts.append(frame_layout(shares.by_group().round(3).rename_axis(None), 3, caption))
    return layouts
