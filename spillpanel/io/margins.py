"""Find a table between the titles above it and the notes below it."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from spillpanel.errors import SpillpanelError, counted, shown, warn
from spillpanel.io.cells import MISSING, is_number
from spillpanel.io.notations import plain_spelling
from spillpanel.io.read_options import ReadOptions

HEAD_ROWS = 300
TAIL_ROWS = 40
UNNAMED = "Unnamed: "
_NOTE = re.compile(r"(sources?|notes?|quelle|fuente|fonte)\s*:|[*#\u00a9]+ ", re.IGNORECASE)
_TOTAL = re.compile(r"((grand )?totals?|totale|totaal|sum|summe|(ins)?gesamt):?", re.IGNORECASE)
_DATE = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}")  # a total below dates is no unit


class Row(NamedTuple):
    """The cells of a row that is not empty, and the line on which it starts, counted from 1."""

    line: int
    cells: list[str]

    def cell(self, position: int) -> str:
        return self.cells[position] if position < len(self.cells) else ""

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    def __str__(self) -> str:
        text = " | ".join(self.filled)
        return shown(text if len(text) <= 60 else text[:57] + "...")


def split_head(rows: Sequence[Row], options: ReadOptions) -> tuple[Row, Sequence[Row]]:
    """Of a file's first rows, the one with the column names and those with data."""
    if not rows:
        raise SpillpanelError(f"{options.name} is empty. Check the export that wrote it.")
    numeric = _numeric_columns(rows[len(rows) // 2 :], options)
    if options.header is None:
        at = _named_header(rows, options)
        at = _likely_header(rows, numeric, options) if at is None else at
    else:
        at = next((at for at, row in enumerate(rows) if row.line == options.header), None)
        if at is None:
            raise SpillpanelError(
                f"Line {options.header} of {options.name} holds no column names. header= counts "
                "lines from 1."
            )
    header, *body = rows[at:]
    while body and _is_heading(header, body, numeric, options):
        if options.header is None:
            raise SpillpanelError(
                f"{options.name} seems to have two rows of headings: line {header.line} "
                f"({header}) and line {body[0].line} ({body[0]}), which has text above numbers. "
                f"Give the line of the column names, as in header={header.line}."
            )
        warn(f"Line {body[0].line} of {options.name} ({body[0]}) is left out as a heading.")
        body = body[1:]
    if not body:
        raise SpillpanelError(f"{options.name} has no rows of data below {header}.")
    return header, body


def _holds_numbers(cells: Iterable[str], options: ReadOptions) -> set[bool]:
    """``{True}`` for numbers, ``{False}`` for text, both for a mixture, and neither for blanks."""
    plain = (plain_spelling(cell) for cell in cells if cell not in options.na_values)
    return {is_number(c) for c in plain if c not in MISSING and c not in options.na_values}


def _numeric_columns(rows: Sequence[Row], options: ReadOptions) -> list[int]:
    return [
        column
        for column in range(max(len(row.cells) for row in rows))
        if _holds_numbers((row.cell(column) for row in rows[-20:]), options) == {True}
    ]


def _is_words(row: Row, numeric: list[int], options: ReadOptions) -> bool:
    """Whether a row has text, and no number, where the rows below have numbers."""
    return _holds_numbers(map(row.cell, numeric), options) == {False}


def _is_heading(header: Row, body: Sequence[Row], numeric: list[int], options: ReadOptions) -> bool:
    """Whether the first row of ``body`` holds units or more names, and is no flawed row of data."""
    first, *rest = body
    measures = [column for column in numeric if not options.holds_ids(header.cell(column))]
    if not (_is_words(first, numeric, options) and _is_words(first, measures, options)):
        return False
    labels = [(at, cell) for at, cell in enumerate(first.cells) if cell not in MISSING]
    return not any(row.cell(at) == cell for at, cell in labels for row in rest)


def _named_header(rows: Sequence[Row], options: ReadOptions) -> int | None:
    """The first row that names two of the columns that the caller expects."""
    named = (sum(map(options.holds_ids, set(row.cells))) for row in rows[:TAIL_ROWS])
    return next((at for at, count in enumerate(named) if count >= 2), None)


def _likely_header(rows: Sequence[Row], numeric: list[int], options: ReadOptions) -> int:
    """The first row with a cell for each column in use. The first may lack one, as an index."""
    lower = rows[len(rows) // 2 :]
    uses = Counter(at for row in lower for at, cell in enumerate(row.cells) if cell)
    used = sorted(at for at, count in uses.items() if 2 * count > len(lower))
    full = [at for at, row in enumerate(rows) if all(map(row.cell, used[1:]))]
    at = full[0] if full else 0
    # Export details can be as wide as a narrow table, but an empty line sets them apart.
    for later in full[1:TAIL_ROWS]:
        apart = rows[later].line > rows[later - 1].line + 1
        if apart and later <= 10 and _is_words(rows[later], numeric, options):
            data_above = (all(is_number(row.cell(c)) for c in numeric) for row in rows[at:later])
            at = at if any(data_above) else later
            break
    if at and any(is_number(rows[at].cell(column)) for column in numeric):
        above = rows[at - 1]
        if 2 * len(above.filled) > len(used) and _is_words(above, numeric, options):
            at -= 1  # a header that leaves some column without a name
    if all(is_number(rows[at].cell(column)) for column in used or [0]):
        raise SpillpanelError(
            f"{options.name} starts with numbers ({rows[at]}), not with column names. Add a line "
            f"of names, or pass header={rows[at].line} if these are the names."
        )
    return at


def count_footer(rows: Sequence[Row], options: ReadOptions) -> int:
    """How many of a file's last rows are notes or totals, and no data."""
    if options.footer is not None:
        if options.footer >= len(rows):
            raise SpillpanelError(f"footer={options.footer} leaves no rows of {options.name}.")
        return options.footer
    width = max((len(row.filled) for row in rows), default=0)
    kept = len(rows)
    while kept > 2 and width > 1 and _is_footer(rows[kept - 1], rows[kept - 2], width, options):
        kept -= 1
    if kept < len(rows):
        warn(
            f"{options.name} ends in {counted(len(rows) - kept, 'row')} of notes or totals, left "
            f"out from {rows[kept]} on. Confirm with footer={len(rows) - kept}, or keep "
            "everything with footer=0."
        )
    return len(rows) - kept


def _is_footer(row: Row, above: Row, width: int, options: ReadOptions) -> bool:
    first = row.filled[0]
    if _TOTAL.fullmatch(first) and first != above.filled[0]:
        if len(row.filled) < width or _DATE.match(above.filled[0]):
            return True
        raise SpillpanelError(
            f"A row at the end of {options.name} may hold totals ({row}). Give the number of "
            "rows to leave out there, as in footer=1, or footer=0 if it is a unit."
        )
    alone = len(row.filled) == 1 and first == row.cell(0) and not is_number(first)
    return _NOTE.match(first) is not None or (alone and (width > 2 or " " in first))


def assemble(header: Row, columns: Mapping[int, Any]) -> pd.DataFrame:
    """The columns under their names, without those that have neither name nor values."""
    kept = [at for at in sorted(columns) if header.cell(at) or pd.notna(columns[at]).any()]
    frame = pd.DataFrame({at: columns[at] for at in kept}, copy=False)
    return frame.set_axis([column_name(header, at) for at in kept], axis=1)


def column_name(header: Row, position: int) -> str:
    return header.cell(position) or f"{UNNAMED}{position}"
