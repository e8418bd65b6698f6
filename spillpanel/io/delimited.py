"""Read CSV and its relatives. The first rows decide the layout, and pandas reads the rest."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.errors import SpillpanelError, counted, shown, warn
from spillpanel.io import cells, margins
from spillpanel.io.cells import MISSING, TextColumn, tidy
from spillpanel.io.decoding import as_utf8
from spillpanel.io.margins import HEAD_ROWS, TAIL_ROWS, Row, column_name
from spillpanel.io.missing import needs_integers
from spillpanel.io.read_options import ReadOptions

_SEPARATORS = "\t;|,"  # the first wins a tie, since commas also occur in numbers
_DECLARED_SEPARATOR = re.compile(rb'"?sep=([^\n"])"?[,;\t]*\n')
_HEAD_BYTES = 2**18
_SCAN_BYTES = 2**18


def read_delimited(saved: bytes, options: ReadOptions, path: Path | None = None) -> pd.DataFrame:
    """``path`` is a file that holds just the ``saved`` bytes, if there is one."""
    content = as_utf8(saved, options.encoding, options.name)
    declared = _DECLARED_SEPARATOR.match(content)
    if declared:
        content = content[declared.end() - 1 :]
    try:
        sep = options.sep or (declared[1].decode() if declared else _find_separator(content))
        content = _without_footer(content, sep, options)
        header, sample = margins.split_head(_first_rows(content, sep), options)
        header = _fitted_header(header, sample, sep, options)
        body = _Body(content, sep, header, sample, options, path if content is saved else None)
        return margins.assemble(header, body.columns())
    except (csv.Error, pd.errors.ParserError) as error:
        raise SpillpanelError(
            f"Cannot split {options.name} into columns ({str(error).strip()}). Look for a "
            "quotation mark that is never closed, or name the separator with sep=."
        ) from None


def _rows(content: bytes, sep: str) -> Iterator[Row]:
    lines: Any = map(bytes.decode, io.BytesIO(content))
    if sep == " ":
        lines = (line.strip().replace("\t", " ") + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True)
    line = 1
    for fields in reader:
        row = Row(line, list(map(tidy, fields)))
        if any(row.cells):
            yield row
        line = reader.line_num + 1


def _first_rows(content: bytes, sep: str) -> list[Row]:
    # A matrix has long rows, of which fewer will do.
    count = max(min(content.count(b"\n", 0, _HEAD_BYTES) + 1, HEAD_ROWS), TAIL_ROWS)
    return list(islice(_rows(content, sep), count))


def _find_separator(content: bytes) -> str:
    """The separator that splits most rows into one same number of fields."""

    def agreement(sep: str) -> float:
        try:
            widths = Counter(len(row.cells) for row in islice(_rows(content, sep), 2 * TAIL_ROWS))
        except csv.Error:
            return 0.0
        commonest = max((n for width, n in widths.items() if width > 1), default=0)
        return commonest / max(widths.total(), 1)

    shares = {sep: agreement(sep) for sep in _SEPARATORS}
    best = max(shares, key=shares.__getitem__)
    if shares[best] < 0.5 and agreement(" ") > 0.6:
        return " "
    return best if shares[best] else ","


def _without_footer(content: bytes, sep: str, options: ReadOptions) -> bytes:
    rows: list[Row] = []  # each under its position in the content, in place of its line
    end = len(content)
    while end > 0 and len(rows) < TAIL_ROWS + (options.footer or 0):
        start = content.rfind(b"\n", 0, end) + 1
        while start and content.count(b'"', start, end) % 2 and end - start < 2**12:
            start = content.rfind(b"\n", 0, start - 1) + 1  # a cell with a line break
        if content.count(b'"', start, end) % 2:
            start = content.rfind(b"\n", 0, end) + 1
        rows[:0] = [Row(start, row.cells) for row in _rows(content[start:end], sep)]
        end = start - 1
    count = margins.count_footer(rows, options) if rows else 0
    return content[: rows[-count].line] if count else content


def _fitted_header(header: Row, sample: Sequence[Row], sep: str, options: ReadOptions) -> Row:
    """The header, moved right if it leaves out a column of row names, as R's does."""
    width = len(header.cells)
    if sep != "," and all(len(row.cells) == width + 1 and row.cells[-1] for row in sample):
        return Row(header.line, ["", *header.cells])
    _refuse_long_rows(header, sample, options)
    return header


def _refuse_long_rows(header: Row, rows: Iterable[Row], options: ReadOptions) -> None:
    width = len(header.cells)
    for row in rows:
        if row.line > header.line and any(row.cells[width:]):
            raise SpillpanelError(
                f"Line {row.line:,} of {options.name} has {len(row.cells):,} fields ({row}), but "
                f"the header in line {header.line} has {width:,}. Put quotes around values that "
                "hold the separator, such as decimal commas, or check sep= and header=."
            )


@dataclass
class _Body:
    """The rows of data. Plain numbers are left to pandas, and all else is read as text."""

    content: bytes
    sep: str
    header: Row
    sample: Sequence[Row]
    options: ReadOptions
    path: Path | None

    def __post_init__(self) -> None:
        self.width = max(len(row.cells) for row in (self.header, *self.sample))
        self.start = sum(map(len, islice(io.BytesIO(self.content), self.sample[0].line - 1)))
        self.missing = MISSING.union(self.options.na_values)

    def columns(self) -> dict[int, Any]:
        samples = {
            at: {row.cell(at) for row in self.sample} - self.missing for at in range(self.width)
        }
        measures = (texts for at, texts in samples.items() if texts and not self._holds_ids(at))
        proven = cells.settled_marks(map(cells.decimal_marks, measures))
        mark = self.options.decimal or (min(proven) if len(proven) == 1 else None)
        fraction = rf"([{mark}]\d*)?([eE][-+]?\d+)?" if mark else ""
        plain = re.compile(rf"-?(0|[1-9]\d*|(?=[{mark or '.'}]\d)){fraction}", re.ASCII)
        quick = [at for at, texts in samples.items() if texts and all(map(plain.fullmatch, texts))]
        frame = _without_empty_rows(self._read(quick, mark), quick)
        self._check_short_rows(frame)
        texts = self._as_text(frame.drop(columns=quick))
        doubted, whole = self._doubted(frame, quick, mark)
        if doubted:
            texts |= self._as_text(self._read([], None, doubted).loc[frame.index])
        zeros = self._count_leading_zeros() if whole else 0
        if zeros and zeros != sum(column.count_leading_zeros() for column in texts.values()):
            texts |= self._as_text(self._read([], None, whole).loc[frame.index])
        point_by_default = self.sep in ", "
        converted = cells.convert_columns(texts, proven, point_by_default, self.options.name)
        return {**{at: frame[at].reset_index(drop=True) for at in quick}, **converted}

    def _as_text(self, frame: pd.DataFrame) -> dict[int, TextColumn]:
        return {
            at: TextColumn(column_name(self.header, at), values, self.options)
            for at, values in frame.items()
        }

    def _holds_ids(self, position: int) -> bool:
        return self.options.holds_ids(column_name(self.header, position))

    def _read(
        self, quick: list[int], mark: str | None, only: list[int] | None = None
    ) -> pd.DataFrame:
        numeric = set(quick)
        source: Any = io.BytesIO(self.content)
        source.seek(self.start)
        skipped = 0
        # From version 3.1, pandas reads a file on several cores, but a stream only on one.
        if self.path is not None and self.sample[0].line == 2:
            source = self.path
            skipped = 1
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # read again as text
                frame = pd.read_csv(
                    source,
                    compression=None,
                    skiprows=skipped,
                    sep=r"\s+" if self.sep == " " else self.sep,
                    names=range(self.width),
                    index_col=False,
                    usecols=only,
                    dtype={at: object for at in range(self.width) if at not in numeric},
                    na_values=dict.fromkeys(quick, self.missing),
                    keep_default_na=False,
                    decimal=mark or ".",
                    # Asking for this slows pandas by a quarter.
                    skipinitialspace=self.content.find(b" ", self.start) >= 0,
                )
        except pd.errors.ParserError:
            _refuse_long_rows(self.header, _rows(self.content, self.sep), self.options)
            raise
        unnamed = range(len(self.header.cells), self.width) if only is None else ()
        if not all(_is_blank(frame[at]).all() for at in unnamed):
            _refuse_long_rows(self.header, _rows(self.content, self.sep), self.options)
        return frame

    def _doubted(
        self, frame: pd.DataFrame, quick: list[int], mark: str | None
    ) -> tuple[list[int], list[int]]:
        """The columns whose later rows are no plain numbers, and those of whole numbers."""
        doubted = []
        whole = []
        for at in quick:
            values = frame[at].to_numpy()
            if values.dtype.kind == "i":
                whole.append(at)
            elif values.dtype.kind != "f" or mark is None or self._holds_ids(at):
                doubted.append(at)
            elif all(map(_is_whole, {row.cell(at) for row in self.sample} - self.missing)):
                (doubted if needs_integers(frame[at]) else whole).append(at)
        return doubted, whole

    def _count_leading_zeros(self) -> int:
        """How many fields, at most, start with a zero and another digit."""
        codes = np.frombuffer(self.content, np.uint8)
        count = 0
        for start in range(self.start - 1, len(codes), _SCAN_BYTES):
            part = codes[start : start + _SCAN_BYTES + 2]
            before = part[:-2]
            first = (before == ord(self.sep)) | (before <= ord('"'))  # or a space, or a new line
            first &= part[1:-1] == ord("0")
            count += int(np.count_nonzero(first & (part[2:] - np.uint8(ord("0")) < 10)))
        return count

    def _check_short_rows(self, frame: pd.DataFrame) -> None:
        """Warn of rows that lack fields, which pandas fills in silence."""
        width = max(at for at, name in enumerate(self.header.cells) if name) + 1
        if not _is_blank(frame[width - 1]).any():
            return
        codes = np.frombuffer(self.content, np.uint8)
        starts = range(self.start, len(codes), _SCAN_BYTES)
        separators = sum(
            np.count_nonzero(codes[at : at + _SCAN_BYTES] == ord(self.sep)) for at in starts
        )
        if self.sep != " " and separators == len(frame) * (self.width - 1):
            return
        rows = _rows(self.content, self.sep)
        short = [row for row in rows if row.line >= self.sample[0].line and len(row.cells) < width]
        if short:
            warn(
                f"{self.options.name} has {counted(len(short), 'line')} with fewer than "
                f"{width:,} fields, first line {short[0].line:,} ({short[0]}). The last columns, "
                f"such as {shown(self.header.cells[width - 1])}, are missing there. Check that "
                "the file is whole."
            )


def _is_whole(text: str) -> bool:
    return text.removeprefix("-").isdecimal()


def _is_blank(values: pd.Series) -> np.ndarray:
    array = values.to_numpy()
    return pd.isna(array) | (array == "") if array.dtype == object else pd.isna(array)


def _without_empty_rows(frame: pd.DataFrame, numeric: list[int]) -> pd.DataFrame:
    empty = np.ones(len(frame), dtype=bool)
    for at in [*numeric, *frame.columns.difference(numeric)]:  # numbers are quicker to check
        empty &= _is_blank(frame[at])
        if not empty.any():
            return frame
    frame = frame[~empty]
    # The empty rows had turned integers into floats.
    floats = (at for at in numeric if frame[at].dtype.kind == "f")
    whole = [at for at in floats if (frame[at] % 1 == 0).all() and frame[at].abs().max() < 2**53]
    return frame.astype(dict.fromkeys(whole, np.int64))
