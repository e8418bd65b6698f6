"""What ``summary()`` returns, and the tables that every model's summary shares."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from spillpanel.report.document import Document
from spillpanel.report.layout import Cell, Layout, number, simple_layout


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


def fixed(value: float, digits: int) -> Cell:
    """A statistic or p-value, for which rounding to zero hides nothing."""
    return number(round(value, digits), digits)
