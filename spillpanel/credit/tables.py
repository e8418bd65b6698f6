"""Descriptive tables of any frame."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from spillpanel.credit.columns import Names, floats, name_list
from spillpanel.data.frames import as_frame, column
from spillpanel.data.limits import check_digits
from spillpanel.data.panel import Panel
from spillpanel.errors import SpillpanelError, check_number, counted, shown
from spillpanel.report.layout import Cell, Layout, Row, number, row
from spillpanel.report.table import Table

_STARS = (0.1, 0.05, 0.01)


def summary_table(
    data: Any,
    columns: Names,
    *,
    by: Hashable | None = None,
    percentiles: Sequence[float] = (10, 50, 90),
    labels: Mapping[Any, str] | None = None,
    digits: int = 3,
    caption: str | None = None,
    label: str | None = None,
) -> Table:
    """Each column's count, mean, standard deviation and percentiles; or its means by group.

    Parameters
    ----------
    data : DataFrame or Panel
        The rows to describe.
    columns : str or list
        Columns of numbers or flags. Infinite values are left out, with a note.
    by : str, optional
        A column or index level, such as the year. The table then has a row of means for each of
        its values.
    percentiles : list
        From 0 to 100.
    labels : dict, optional
        New text for column names.
    digits : int
        The number of decimals.
    caption, label : str, optional
        The table's title, and its LaTeX label.

    Returns
    -------
    Table
        A row for each column, or for each value of ``by``.

    Examples
    --------
    >>> import pandas as pd
    >>> from spillpanel import credit
    >>> credit.summary_table(pd.DataFrame({"x": [1, 2, 6, None]}), "x").to_frame()
       N   Mean Std. dev.    P10    P50    P90
    x  3  3.000     2.646  1.200  2.000  5.200
    """
    frame = read_frame(data)
    values, notes = finite_columns(frame, name_list(columns), digits)
    names = [text_for(name, labels) for name in values]
    if by is not None:
        groups = column(frame, by, "by= column")
        if groups.hasnans:
            notes.append(f"Left out: {counted(int(groups.isna().sum()), 'row')} with no {by}.")
        means = values.groupby(groups.reset_index(drop=True), observed=True).mean()
        body = [[str(key), *cells(means.loc[key], digits)] for key in means.index]
        header = [text_for(by, labels), *names]
        return finish(header, body, ["Means.", *notes], caption=caption, label=label)
    points = name_list(percentiles)
    for point in points:
        check_number("A percentile", point, 0, 100)
    body = []
    for name, (_, series) in zip(names, values.items(), strict=True):
        figures = [series.mean(), series.std(), *series.quantile(np.divide(points, 100))]
        body.append([name, series.count(), *cells(figures, digits)])
    header = ["", "N", "Mean", "Std. dev.", *(f"P{point:g}" for point in points)]
    return finish(header, body, notes, caption=caption, label=label)


def correlation_table(
    data: Any,
    columns: Names,
    *,
    labels: Mapping[Any, str] | None = None,
    digits: int = 3,
    caption: str | None = None,
    label: str | None = None,
) -> Table:
    """Pearson correlations, each from the rows that have both values.

    Parameters
    ----------
    data : DataFrame or Panel
        The rows to describe.
    columns : str or list
        Columns of numbers or flags. Infinite values are left out, with a note.
    labels : dict, optional
        New text for column names.
    digits : int
        The number of decimals.
    caption, label : str, optional
        The table's title, and its LaTeX label.

    Returns
    -------
    Table
        The lower triangle, with stars.

    Examples
    --------
    >>> import pandas as pd
    >>> from spillpanel import credit
    >>> frame = pd.DataFrame({"x": [1, 2, 3, 4], "y": [1, 3, 2, 4]})
    >>> credit.correlation_table(frame, ["x", "y"]).to_frame().loc["y", "x"]
    '0.800'
    """
    values, notes = finite_columns(read_frame(data), name_list(columns), digits)
    names = [text_for(name, labels) for name in values]
    known = values.notna().to_numpy(float)
    correlations = values.corr().to_numpy()
    pairs = known.T @ known
    # The two-sided t test of no correlation, written as an incomplete beta function.
    pvalues = special.betainc(np.maximum(pairs - 2, 1) / 2, 0.5, 1 - correlations**2)
    stars = np.sum([(pvalues < level) & (pairs > 2) for level in _STARS], axis=0)
    np.fill_diagonal(stars, 0)
    body = []
    for at, name in enumerate(names):
        figures = zip(cells(correlations[at, : at + 1], digits), stars[at], strict=False)
        starred = [replace(cell, stars="*" * count) for cell, count in figures]
        body.append([name, *starred, *[""] * (len(names) - at - 1)])
    fewest = int(pairs.min())
    most = int(pairs.max())
    rows = counted(most, "row") if fewest == most else f"{fewest:,} to {most:,} rows"
    legend = "* p < 0.1, ** p < 0.05, *** p < 0.01, if rows are independent; a panel's rarely are."
    notes = [f"Each pair uses {rows}.", legend, *notes]
    return finish(["", *names], body, notes, caption=caption, label=label)


def read_frame(data: Any) -> pd.DataFrame:
    return data._frame if isinstance(data, Panel) else as_frame(data, "data")


def finite_columns(
    frame: pd.DataFrame, names: list[Any], digits: int
) -> tuple[pd.DataFrame, list[str]]:
    """The columns as floats, and a note for each that loses infinite values."""
    check_digits(digits)
    if not names:
        raise SpillpanelError("Name at least one column.")
    values = pd.DataFrame({name: floats(frame, name) for name in names})
    infinite = np.isinf(values)
    notes = [
        f"Left out: {counted(int(count), 'infinite value')} of {shown(name)}."
        for name, count in infinite.sum().items()
        if count
    ]
    return values.mask(infinite), notes


def text_for(name: Any, labels: Mapping[Any, str] | None) -> str:
    if labels is not None and not isinstance(labels, Mapping):
        raise SpillpanelError("Give labels= as a dict from column names to text.")
    text = (labels or {}).get(name, name)
    return text if isinstance(text, str) else str(text)


def cells(figures: Any, digits: int) -> list[Cell]:
    return [number(float(figure), digits) for figure in figures]


def finish(header: list[Any], body: list[Any], notes: list[str], **titles: Any) -> Table:
    """``body`` holds Rows or lists of cells, and ``titles`` are the caption and the label."""
    rows = tuple(line if isinstance(line, Row) else row(line) for line in body)
    align = "l" + "r" * (len(header) - 1)
    return Table(Layout((row(header),), rows, align, notes=tuple(notes), **titles))
