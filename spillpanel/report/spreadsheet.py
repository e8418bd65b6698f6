"""Write layouts as CSV or Excel, where numbers are numbers and text is never a formula."""

import csv
import io
import math
import re
from collections.abc import Sequence
from typing import Any

from spillpanel.errors import import_extra
from spillpanel.report.decimals import Figure, Padding, padded_body, read_figure
from spillpanel.report.layout import ALIGNMENT, Cell, Layout, Legend, Row, one_line
from spillpanel.report.text import column_widths

_FORMULA_STARTS = ("=", "+", "-", "@")


def to_csv(layouts: Sequence[Layout], remarks: Sequence[str]) -> str:
    parts = [*map(_csv_rows, layouts), [[_guarded(remark)] for remark in remarks]]
    rows = [row for part in parts if part for row in [[], *part]][1:]
    width = max(map(len, rows), default=0)
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(row + [""] * (width - len(row)) for row in rows)
    return text.getvalue().removesuffix("\n")


def _csv_rows(layout: Layout) -> list[list[str]]:
    """Numbers stand bare, since a spreadsheet reads (0.1) as -0.1. Stars get their own column."""
    starred = {at for row in layout.body for at, cell in enumerate(row.cells) if cell.stars}

    def line(cells: Sequence[Cell], numbers: bool) -> list[str]:
        texts = []
        for at, cell in enumerate(cells):
            figure = read_figure(cell) if numbers and at else None
            texts.append(figure.bare if figure else _guarded(cell.text))
            if at in starred:
                texts.append(cell.stars)
        return texts

    rows = [[_guarded(layout.caption)]] if layout.caption else []
    rows += [line([Cell(text) for text in layout.groups], False)] if layout.groups else []
    rows += [line(row.cells, False) for row in layout.header]
    rows += [line(row.cells, True) for row in layout.body]
    notes = (note.bare() if isinstance(note, Legend) else note for note in layout.notes)
    return rows + [[_guarded(note)] for note in notes]


def _guarded(text: str) -> str:
    text = one_line(text)
    return "'" + text if text.lstrip().startswith(_FORMULA_STARTS) else text


def to_excel(layouts: Sequence[Layout], remarks: Sequence[str]) -> bytes:
    book = import_extra("openpyxl", "files").Workbook()
    sheet = _Sheet(book.active, layouts)
    for layout in layouts:
        sheet.add_table(layout)
    for remark in remarks:
        sheet.add_paragraph(remark)
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


class _Sheet:
    """Tables, one under the other."""

    def __init__(self, sheet: Any, layouts: Sequence[Layout]) -> None:
        self._sheet = sheet
        self._line = 1
        self._styles = import_extra("openpyxl.styles", "files")
        self._widths = _sheet_widths(layouts)
        sheet.title = "Table"
        sheet.sheet_view.showGridLines = False
        sheet.sheet_properties.pageSetUpPr.fitToPage = True
        sheet.page_setup.fitToHeight = 0
        if any(layout.page == "landscape" for layout in layouts):
            sheet.page_setup.orientation = "landscape"
        for column, width in enumerate(self._widths, start=1):
            sheet.column_dimensions[sheet.cell(1, column).column_letter].width = width

    def add_table(self, layout: Layout) -> None:
        width = len(layout.align)
        if layout.caption:
            self._text(0, layout.caption).font = self._font(bold=True)
            self._line += 1
        top = self._line
        if layout.groups:
            self._add_groups(layout)
        for row in layout.header:
            self._add_row(row, layout.align, None)
        for at, (row, pads) in enumerate(padded_body(layout)):
            if row.rule_above or not at:
                self._rule(self._line, range(width), "thin")
            self._add_row(row, layout.align, pads)
        for line in (top, self._line):
            self._rule(line, range(width), "medium")
        for note in layout.notes:
            self.add_paragraph(note)
        self._line += 1

    def add_paragraph(self, text: str) -> None:
        cell = self._text(0, text)
        cell.alignment = self._styles.Alignment(wrap_text=True, vertical="top")
        self._merge(0, len(self._widths))
        # Excel does not fit a row's height to merged cells.
        lines = math.ceil(1.1 * len(text) / sum(self._widths))
        self._sheet.row_dimensions[self._line].height = 15 * max(lines, 1)
        self._line += 1

    def _add_groups(self, layout: Layout) -> None:
        for span in layout.spans():
            if span.text:
                cell = self._text(span.start, span.text)
                cell.alignment = self._styles.Alignment(horizontal="center")
                self._merge(span.start, span.size)
                self._rule(self._line + 1, range(span.start, span.start + span.size), "thin")
        self._line += 1

    def _add_row(self, row: Row, align: str, pads: list[Padding | None] | None) -> None:
        """``pads`` is None in the header, where everything is text."""
        for at, source in enumerate(row.cells):
            if pads and at and (figure := read_figure(source)):
                value = float(figure.bare) if source.value is None else source.value
                cell = self._sheet.cell(self._line, at + 1, value)
                cell.number_format = _number_format(figure, pads[at])
            else:
                cell = self._text(at, source.text + source.stars)
            cell.alignment = self._styles.Alignment(horizontal=ALIGNMENT[align[at]])
            if row.heading:
                cell.font = self._font(italic=True)
        self._line += 1

    def _text(self, column: int, text: str) -> Any:
        cell = self._sheet.cell(self._line, column + 1)
        if text:
            cell.value = one_line(text)
            cell.data_type = "s"
            # The prefix keeps it text after someone edits the cell.
            cell.quotePrefix = cell.value.lstrip().startswith(_FORMULA_STARTS)
        return cell

    def _font(self, **style: bool) -> Any:
        return self._styles.Font(name="Calibri", size=11, **style)

    def _merge(self, start: int, size: int) -> None:
        if size > 1:
            self._sheet.merge_cells(None, self._line, start + 1, self._line, start + size)

    def _rule(self, line: int, columns: range, weight: str) -> None:
        border = self._styles.Border(top=self._styles.Side(style=weight))
        for column in columns:
            self._sheet.cell(line, column + 1).border = border


def _sheet_widths(layouts: Sequence[Layout]) -> list[int]:
    widths = [12] * max((len(layout.align) for layout in layouts), default=1)
    for layout in layouts:
        own = column_widths(layout)
        # Text at the end of a row runs on into the empty cells beside it.
        runs_on = layout.align.endswith("l") and len(own) < len(widths)
        for column, width in enumerate(own[:-1] if runs_on else own):
            widths[column] = min(max(widths[column], width + 4), 100)
    return widths


def _number_format(figure: Figure, pad: Padding | None) -> str:
    """Parentheses and stars belong to the format, so the cell holds the number alone."""
    digits = "#,##0" if "," in figure.whole else "0"
    if figure.fraction:
        digits += "." + "0" * (len(figure.fraction) - 1)
    if figure.exponent:
        digits += "E+00"
    # In a format, an underscore leaves the width of the next character blank.
    before = re.sub(".", r"_\g<0>", pad.before) if pad else ""
    after = re.sub(".", r"_\g<0>", pad.after + pad.stars) if pad else ""
    opening = f'"{figure.opening}"' if figure.opening else ""
    closing = f'"{figure.closing}{figure.stars}"' if figure.closing or figure.stars else ""
    return ";".join(f"{before}{opening}{sign}{digits}{closing}{after}" for sign in ("", "-"))
