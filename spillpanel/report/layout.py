"""A table before it has a format. Summaries and regression tables are all built from these."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

import pandas as pd

from spillpanel.errors import SpillpanelError, shown

ALIGNMENT = {"l": "left", "c": "center", "r": "right"}
_CONTROLS = re.compile(r"\r\n|[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")


class Raw(str):
    r"""Text that tables insert as it is, for labels that are already markup, such as LaTeX.

    Parameters
    ----------
    object : str
        The markup.

    Examples
    --------
    >>> import spillpanel as spp
    >>> labels = {"lag(income)": spp.Raw(r"$y_{t-1}$")}
    """


class Legend(str):
    """The note that says what stands under the estimates and what the stars mean."""

    def bare(self) -> str:
        """For a format that writes numbers without parentheses."""
        return self.replace("in parentheses", "under the estimates")


@dataclass(frozen=True)
class Cell:
    """A ``number`` is already formatted, and is set as mathematics in LaTeX.

    ``value`` is the number before rounding, which a workbook keeps.
    """

    text: str
    number: bool = False
    stars: str = ""
    value: float | None = field(default=None, compare=False)


@dataclass(frozen=True)
class Row:
    """A ``heading`` is one cell that spans the table."""

    cells: tuple[Cell, ...]
    rule_above: bool = False
    heading: bool = False


@dataclass(frozen=True)
class Span:
    """One head over ``size`` columns."""

    text: str
    start: int
    size: int


@dataclass(frozen=True)
class Layout:
    """``align`` holds one of ``l``, ``c`` or ``r`` for each column.

    ``groups``, if given, holds a text for each column, to stand above the header.
    """

    header: tuple[Row, ...]
    body: tuple[Row, ...]
    align: str
    caption: str | None = None
    label: str | None = None
    notes: tuple[str, ...] = ()
    groups: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for text in (self.caption, self.label, *self.notes):
            if text is not None and not isinstance(text, str):
                raise SpillpanelError(
                    f"A table's caption, label and notes must be text, not {shown(text)}."
                )

    def spans(self) -> list[Span]:
        """The groups, with equal neighbours joined. A column without one has an empty span."""
        spans: list[Span] = []
        for text, run in groupby(range(len(self.groups)), self.groups.__getitem__):
            columns = list(run)
            if text:
                spans.append(Span(text, columns[0], len(columns)))
            else:
                spans += [Span("", column, 1) for column in columns]
        return spans


def one_line(text: str) -> str:
    """With spaces for line breaks and control characters, which would corrupt a file."""
    return _CONTROLS.sub(" ", text)


def row(cells: Iterable[Any], rule_above: bool = False) -> Row:
    return Row(tuple(as_cell(cell) for cell in cells), rule_above)


def as_cell(value: Any, digits: int = 3) -> Cell:
    if isinstance(value, Cell):
        return value
    if value is None or isinstance(value, str):
        return Cell("" if value is None else value)
    if value is pd.NA or value is pd.NaT:
        return Cell("n/a")
    if isinstance(value, bool) or type(value).__name__ in ("bool", "bool_"):
        return Cell("Yes" if value else "No")
    if hasattr(value, "__index__"):
        return Cell(f"{value:,}")
    if hasattr(value, "is_integer"):
        return number(value, digits)
    return Cell(str(value))


def number(value: float, digits: int) -> Cell:
    if math.isnan(value):
        return Cell("n/a")
    return Cell(format_number(value, digits), number=True, value=float(value))


def format_number(value: float, digits: int) -> str:
    """Fixed decimals, unless they would show a small value as zero or a huge one in full."""
    if value and (round(value, digits) == 0 or abs(value) >= 1e9):
        return f"{value:.{max(digits - 2, 1)}e}"
    return f"{value + 0.0:.{digits}f}"


def simple_layout(
    header: Sequence[Any] | None, rows: Iterable[Sequence[Any]], caption: str | None = None
) -> Layout:
    """Labels, then right-aligned values; without a header, labels and left-aligned text."""
    body = tuple(row(cells) for cells in rows)
    if header is None:
        return Layout((), body, "ll", caption)
    return Layout((row(header),), body, "l" + "r" * (len(header) - 1), caption)
