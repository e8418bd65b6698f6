"""What ``summary()`` returns, and the tables that every model's summary shares."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from spillpanel.report.document import Document
from spillpanel.report.layout import Cell, Layout, number, simple_layout
from spillpanel.results.hypothesis import HypothesisTest


class Summary(Document):
    """A result's tables, and its warnings under them.

    Examples
    --------
    >>> import spillpanel as spp
    >>> counties = spp.datasets.load("counties")
    >>> result = spp.NetworkPanel.from_formula(
    ...     "murdrate ~ lag(murdrate)", counties.data, unit="county", time="year").fit()
    >>> "2,197" in result.summary().as_text()
    True
    """

    as_text = Document.to_text
    as_latex = Document.to_latex
    as_html = Document.to_html


def estimates_layout(
    tidy: pd.DataFrame,
    statistic: str,
    alpha: float,
    caption: str | None = None,
    extra: Mapping[str, Sequence[Any]] | None = None,
) -> Layout:
    """The coefficient table, from a frame with the columns of ``tidy()``, and ``extra`` ones."""
    extra = extra or {}
    header = ["", "coef", "std err", statistic, f"P>|{statistic}|"]
    header += [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]", *extra]
    rows = [
        [
            line.term,
            *(number(value, 4) for value in (line.estimate, line.std_error)),
            *(fixed(value, 3) for value in (line.statistic, line.pvalue)),
            *(number(value, 4) for value in (line.conf_low, line.conf_high)),
            *(column[at] for column in extra.values()),
        ]
        for at, line in enumerate(tidy.itertuples())
    ]
    return simple_layout(header, rows, caption)


def tests_layout(tests: Mapping[str, HypothesisTest]) -> list[Layout]:
    """The table of specification tests, if there is any."""
    rows = [[label, t._statistic_text(), fixed(t.pvalue, 3)] for label, t in tests.items()]
    return [simple_layout(["Test (null hypothesis)", "statistic", "p"], rows)] if rows else []


def networks_layout(networks: Mapping[str, Mapping[str, Any]]) -> tuple[list[Layout], list[str]]:
    """The table of networks, if there is any, and a remark for each that has counts."""
    rows, remarks = [], []
    for name, facts in networks.items():
        decimals = int(facts["changing"])
        figures = [
            (facts["links"], decimals),
            (facts["mean_degree"], 2),
            (facts["isolates"], decimals),
        ]
        cells = ["not counted" if math.isnan(value) else f"{value:,.{d}f}" for value, d in figures]
        rows.append([f"{name}, per period" if facts["changing"] else name, *cells])
        counts = "; ".join(f"{count:,} {what}" for what, count in facts["counts"].items())
        remarks += [f"Network {name}: {counts}."] if counts else []
    header = ["Network", "links", "mean degree", "isolates"]
    return [simple_layout(header, rows)] if rows else [], remarks


def fixed(value: float, digits: int) -> Cell:
    """A statistic or p-value, for which rounding to zero hides nothing."""
    return number(round(value, digits), digits)
