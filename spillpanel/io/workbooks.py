"""Read a sheet of an Excel workbook. Formulas give their stored values, and are never run."""

import io
import warnings
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.errors import SpillpanelError, counted, import_extra, listed, shown, unknown, warn
from spillpanel.io import margins
from spillpanel.io.cells import TextColumn, convert_columns, tidy
from spillpanel.io.margins import HEAD_ROWS, TAIL_ROWS, Row, column_name
from spillpanel.io.missing import with_missing
from spillpanel.io.read_options import ReadOptions
from spillpanel.io.sheet_marks import Area, SheetMarks, read_marks

_AS_STORED: dict[str, Any] = {"header": None, "dtype": object, "na_filter": False}


def read_workbook(content: bytes, options: ReadOptions) -> pd.DataFrame:
    grid, marks = _read_sheet(content, options)
    grid = grid.where(grid.notna(), "")
    texts = grid.map(lambda cell: tidy(str(cell))).astype(object)
    texts = texts[texts.ne("").any(axis=1)]
    filled = texts.index
    if len(texts):
        tail = _rows(texts.tail(TAIL_ROWS + (options.footer or 0)))
        texts = texts.head(len(texts) - margins.count_footer(tail, options))
    header, sample = margins.split_head(_rows(texts.head(HEAD_ROWS)), options)
    texts = texts.loc[sample[0].line - 1 :]
    left_out = set(filled.difference(texts.index))
    lacking = [at for row, at in marks.uncalculated if row >= header.line and row not in left_out]
    _doubt_formulas([column_name(header, at) for at in lacking], options)
    grid = grid.loc[texts.index]
    if marks.merged:
        grid, texts = _fill_merged(grid, texts, marks.merged)
    stored = {}
    typed = {}
    for at in grid.columns:
        name = column_name(header, at)
        is_text = grid[at].map(type).eq(str) | texts[at].isin(options.na_values)
        stored[at] = grid[at].mask(is_text).reset_index(drop=True)
        if options.holds_ids(name) and texts[at][is_text].ne("").any():
            is_text[:] = True
        typed[at] = TextColumn(name, texts[at].where(is_text), options)
    converted = convert_columns(typed, set(), False, options.name)
    columns = {}
    for at in grid.columns:
        columns[at] = _merged(stored[at], typed[at].keep_apart(converted[at]), texts[at])
    return with_missing(margins.assemble(header, columns), options)


def _read_sheet(content: bytes, options: ReadOptions) -> tuple[pd.DataFrame, SheetMarks]:
    if content.startswith(b"PK"):
        import_extra("openpyxl", "files")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles that it skips
        with pd.ExcelFile(io.BytesIO(content)) as book:
            name = _choose_sheet(book, options)
            marks = read_marks(book.book[name]) if book.engine == "openpyxl" else SheetMarks([], [])
            return pd.read_excel(book, name, **_AS_STORED), marks


def _choose_sheet(book: pd.ExcelFile, options: ReadOptions) -> str:
    """The sheet that was named, or the only one with a table."""
    names = book.sheet_names
    if options.sheet is not None:
        if options.sheet not in names:
            raise unknown("sheet", options.sheet, names)
        return options.sheet
    if len(names) == 1:
        return names[0]
    heads = {name: pd.read_excel(book, name, nrows=HEAD_ROWS, **_AS_STORED) for name in names}
    used = [name for name, head in heads.items() if head.size]
    tables = [name for name in used if not _holds_notes(heads[name])] or used or names[:1]
    if len(tables) > 1:
        raise SpillpanelError(
            f"{options.name} has {len(used)} sheets with content ({listed(used)}). Name one with "
            "sheet=."
        )
    return tables[0]


def _holds_notes(head: pd.DataFrame) -> bool:
    """Whether a sheet has only lines of text, one cell to a row."""
    return bool(head.ne("").sum(axis=1).max() <= 1 and head.map(type).eq(str).all(axis=None))


def _doubt_formulas(columns: list[str], options: ReadOptions) -> None:
    """``columns`` has an entry for each formula without a value."""
    if columns:
        counts = [f"{count:,} in {shown(name)}" for name, count in Counter(columns).items()]
        rest = f" and others in {counted(len(counts) - 8, 'column')}" if len(counts) > 8 else ""
        warn(
            f"{options.name} has formulas with no stored value, which are read as missing: "
            f"{', '.join(counts[:8])}{rest}. Open the file in a spreadsheet program, and save it."
        )


def _fill_merged(
    grid: pd.DataFrame, texts: pd.DataFrame, merged: list[Area]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows of data, with each merged area's value in all of its cells."""
    cells = grid.to_numpy(object, copy=True)
    spelled = texts.to_numpy(object, copy=True)
    for rows, columns in merged:
        top, bottom = grid.index.searchsorted([rows.start, rows.stop])
        if rows.start not in grid.index or columns.start >= grid.shape[1]:
            continue
        # A lone cell across several columns is the heading of a section.
        if columns.stop - columns.start > 1 and np.count_nonzero(spelled[top] != "") == 1:
            continue
        for table in (cells, spelled):
            table[top:bottom, columns] = table[top, columns.start]
    return pd.DataFrame(cells, grid.index, dtype=object), pd.DataFrame(
        spelled, grid.index, dtype=object
    )


def _rows(texts: pd.DataFrame) -> list[Row]:
    return [Row(at + 1, cells) for at, *cells in texts.itertuples(name=None)]


def _merged(stored: pd.Series, converted: Any, texts: pd.Series) -> pd.Series:
    """One column from the cells that Excel holds as numbers or dates, and those typed as text."""
    converted = pd.Series(converted)
    if stored.isna().all():
        return converted
    if converted.dtype.kind in "ifb":
        merged = pd.Series(stored.where(stored.notna(), converted.astype(object)).tolist())
        if merged.dtype.kind == "f" and (merged % 1 == 0).all() and merged.abs().max() < 2**53:
            return merged.astype(np.int64)
        return merged
    return pd.Series(np.where(stored.isna(), converted.astype(object), texts).tolist())
