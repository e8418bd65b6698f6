"""A table before it has a format. Summaries and regression tables are all built from these."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from spillpanel.errors import SpillpanelError, shown


class Raw(str):
    r"""Text that tables insert as it is, for labels that are already LaTeX, HTML or Markdown.

    Examples
    --------
    >>> import spillpanel as spp
    >>> labels = {"lag(income)": spp.Raw(r"$y_{t-1}$")}
    """


@dataclass(frozen=True)
class Cell:
    """A ``number`` is already formatted, and is set as mathematics in LaTeX."""

    text: str
    number: bool = False
    stars: str = ""


@dataclass(frozen=True)
class Row:
    """A ``heading`` is one cell that spans the table."""

    cells: tuple[Cell, ...]
    rule_above: bool = False
    heading: bool = False


@dataclass(frozen=True)
class Layout:
    """``align`` holds one of ``l``, ``c`` or ``r`` for each column."""

    header: tuple[Row, ...]
    body: tuple[Row, ...]
    align: str
    caption: str | None = None
    label: str | None = None
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for text in (self.caption, self.label, *self.notes):
            if text is not None and not isinstance(text, str):
                raise SpillpanelError(
                    f"A table's caption, label and notes must be text, not {shown(text)}."
                )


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
    return Cell("n/a") if math.isnan(value) else Cell(format_number(value, digits), number=True)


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
