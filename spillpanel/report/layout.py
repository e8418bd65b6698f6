"""A table before it has a format. Summaries and regression tables are all built from these."""

import math
import re
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

import pandas as pd

from spillpanel.errors import SpillpanelError, check_choice, shown

ALIGNMENT = {"l": "left", "c": "center", "r": "right"}
PAGES = (None, "fit", "long", "landscape")
# The characters after which a label and any other text wrap, in a table that must fit its page.
_LABEL_WIDTH = 30
_TEXT_WIDTH = 12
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


class Joined(str):
    """Text of which some ``parts`` are `Raw`. Each format escapes the others."""

    parts: tuple[str, ...]


def joined(parts: Iterable[str], separator: str = "") -> str:
    pieces = [piece for part in parts for piece in (separator, part)][1:]
    if not any(isinstance(piece, Raw | Joined) for piece in pieces):
        return "".join(pieces)
    text = Joined("".join(pieces))
    text.parts = tuple(filter(None, pieces))
    return text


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

    ``groups``, if given, holds a text for each column, to stand above the header. ``page`` is the
    user's ``layout=``.
    """

    header: tuple[Row, ...]
    body: tuple[Row, ...]
    align: str
    caption: str | None = None
    label: str | None = None
    notes: tuple[str, ...] = ()
    groups: tuple[str, ...] = ()
    page: str | None = None

    def __post_init__(self) -> None:
        check_choice("layout=", self.page, PAGES)
        for text in (self.caption, self.label, *self.notes):
            if text is not None and not isinstance(text, str):
                raise SpillpanelError(
                    f"A table's caption, label and notes must be text, not {shown(text)}."
                )

    def wrapped(self, text: str, column: int, span: int = 1) -> list[str]:
        """A cell's lines. Only a table that must fit its page has more than one."""
        width = _TEXT_WIDTH * span if column else _LABEL_WIDTH
        # A table with few columns has room for longer lines.
        spare = (11 if self.page == "landscape" else 6) / len(self.align)
        width = int(width * min(max(spare, 1), 2))
        if self.page is None or isinstance(text, Raw | Joined) or len(text) <= width:
            return [text]
        lines = textwrap.wrap(one_line(text), width, break_long_words=False, break_on_hyphens=False)
        return lines or [""]

    def stays_with_next(self, at: int) -> bool:
        """Whether a page must not end after a row of the body: a heading, or an estimate."""
        following = self.body[at + 1 : at + 2]
        return bool(following) and (self.body[at].heading or not following[0].cells[0].text)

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
