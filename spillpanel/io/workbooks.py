"""Read a sheet of an Excel workbook. Formulas give their stored values, and are never run."""

import io
import warnings
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.errors import SpillpanelError, import_extra, listed, unknown
from spillpanel.io import margins
from spillpanel.io.cells import TextColumn, convert_columns, tidy
from spillpanel.io.margins import HEAD_ROWS, TAIL_ROWS, Row, column_name
from spillpanel.io.read_options import ReadOptions

_AS_STORED: dict[str, Any] = {"header": None, "dtype": object, "na_filter": False}


def read_workbook(content: bytes, options: ReadOptions) -> pd.DataFrame:
    grid = _read_sheet(content, options)
    grid = grid.where(grid.notna(), "")
    texts = grid.map(lambda cell: tidy(str(cell))).astype(object)
    texts = texts[texts.ne("").any(axis=1)]
    if len(texts):
        tail = _rows(texts.tail(TAIL_ROWS + (options.footer or 0)))
        texts = texts.head(len(texts) - margins.count_footer(tail, options))
    header, sample = margins.split_head(_rows(texts.head(HEAD_ROWS)), options)
    texts = texts.loc[sample[0].line - 1 :]
    grid = grid.loc[texts.index]
    stored = {}
    typed = {}
    for at in grid.columns:
        name = column_name(header, at)
        is_text = grid[at].map(type).eq(str) | texts[at].isin(options.na_values)
        stored[at] = grid[at].mask(is_text).reset_index(drop=True)
        if options.holds_ids(name) and texts[at][is_text].ne("").any():
            is_text[:] = True
        typed[at] = TextColumn(name, texts[at].where(is_text), options)
    converted = convert_columns(typed, set(), point_by_default=False)
    columns = {at: _merged(stored[at], converted[at], texts[at]) for at in grid.columns}
    return margins.assemble(header, columns)


def _read_sheet(content: bytes, options: ReadOptions) -> pd.DataFrame:
    if content.startswith(b"PK"):
        import_extra("openpyxl", "files")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles that it skips
        with pd.ExcelFile(io.BytesIO(content)) as book:
            names = book.sheet_names
            if options.sheet is not None:
                if options.sheet not in names:
                    raise unknown("sheet", options.sheet, names)
                return book.parse(options.sheet, **_AS_STORED)
            if len(names) > 1:
                names = [n for n in names if book.parse(n, nrows=HEAD_ROWS, **_AS_STORED).size]
            if len(names) > 1:
                raise SpillpanelError(
                    f"{options.name} has {len(names)} sheets with content ({listed(names)}). "
                    "Name one with sheet=."
                )
            return book.parse(names[0] if names else 0, **_AS_STORED)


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
