"""Write layouts as a Word document."""

import io
from collections.abc import Sequence
from typing import Any

from spillpanel.errors import import_extra
from spillpanel.report.decimals import Padding, padded_body
from spillpanel.report.layout import ALIGNMENT, Cell, Layout, Row, one_line
from spillpanel.report.text import column_widths

# In points.
_FONT_SIZE = 10
_CHARACTER = 5.0  # the width of a digit
_MARGINS = 11.0  # those on both sides of a cell
_PAGE_MARGIN = 72
# Where the page has room, columns allow for a wider font than the one we ask for.
_ALLOWANCE = 1.3
# The sizes of type that a wide table tries, as shares of the usual one.
_SCALES = (1.0, 0.9, 0.8, 0.7, 0.6, 0.5)


def to_word(layouts: Sequence[Layout], remarks: Sequence[str]) -> bytes:
    writer = _Writer(landscape=any(layout.page == "landscape" for layout in layouts))
    for layout in layouts:
        writer.add_table(layout)
    for remark in remarks:
        writer.add_paragraph(remark)
    file = io.BytesIO()
    writer.document.save(file)
    return file.getvalue()


class _Writer:
    def __init__(self, landscape: bool) -> None:
        self._docx = docx = import_extra("docx", "files")
        self._points = docx.shared.Pt
        self.document = docx.Document()
        self.document.core_properties.author = self.document.core_properties.comments = ""
        style = self.document.styles["Normal"]
        style.font.name = "Times New Roman"
        style.font.size = self._points(_FONT_SIZE)
        style.paragraph_format.line_spacing = 1
        style.paragraph_format.space_before = style.paragraph_format.space_after = self._points(1)
        page = self.document.sections[0]
        if landscape:
            page.orientation = docx.enum.section.WD_ORIENT.LANDSCAPE
            page.page_width, page.page_height = page.page_height, page.page_width
        page.left_margin = page.right_margin = self._points(_PAGE_MARGIN)
        self._room = page.page_width.pt - 2 * _PAGE_MARGIN
        self._scale = 1.0

    def add_paragraph(self, text: str) -> Any:
        return self.document.add_paragraph(one_line(text))

    def add_table(self, layout: Layout) -> None:
        if layout.caption:
            caption = self.add_paragraph(layout.caption)
            caption.runs[0].bold = caption.paragraph_format.keep_with_next = True
        least = sum(_least_widths(layout))
        self._scale = next((s for s in _SCALES if s * least <= self._room), _SCALES[-1])
        widths = [self._scale * width for width in _fitted_widths(layout, self._room / self._scale)]
        table = self.document.add_table(0, len(widths))
        table.autofit = False
        margins = self._element("tblCellMar")
        for side in ("left", "right"):
            # In twentieths of a point.
            margins.append(self._element(side, w=int(10 * _MARGINS * self._scale), type="dxa"))
        table._tbl.tblPr.insert_element_before(margins, "w:tblLook")
        for column, width in zip(table.columns, widths, strict=True):
            column.width = self._points(width)
        heads = [self._add_groups(table, layout)] if layout.groups else []
        heads += [self._add_row(table, row, layout, [None] * len(widths)) for row in layout.header]
        for line in heads:
            line._tr.get_or_add_trPr().append(self._element("tblHeader"))
        body = [self._add_row(table, row, layout, pads) for row, pads in padded_body(layout)]
        lines = heads + body
        if self._scale < 1:
            self._shrink(lines)
        for at, (line, row) in enumerate(zip(body, layout.body, strict=True)):
            line._tr.get_or_add_trPr().append(self._element("cantSplit"))
            for cell in line.cells if layout.stays_with_next(at) else ():
                cell.paragraphs[0].paragraph_format.keep_with_next = True
            if (row.rule_above and at) or (heads and not at):
                self._rule(line.cells, "top", 4)
        if lines:
            self._rule(lines[0].cells, "top", 8)
            self._rule(lines[-1].cells, "bottom", 8)
        for note in filter(None, layout.notes):
            paragraph = self.add_paragraph(note)
            paragraph.runs[0].font.size = self._points(
                min(_FONT_SIZE - 1, _FONT_SIZE * self._scale)
            )
            paragraph.paragraph_format.right_indent = self._points(max(self._room - sum(widths), 0))
        self.add_paragraph("")

    def _shrink(self, lines: Sequence[Any]) -> None:
        """By a style, since an empty cell's height follows its paragraph's."""
        name = f"Table at {self._scale:.0%}"
        styles = self.document.styles
        if name not in styles:
            style = styles.add_style(name, self._docx.enum.style.WD_STYLE_TYPE.PARAGRAPH)
            style.base_style = styles["Normal"]
            style.font.size = self._points(_FONT_SIZE * self._scale)
        identifier = styles[name].style_id
        for cell in (cell for line in lines for cell in line.cells):
            cell.paragraphs[0]._p.style = identifier

    def _add_groups(self, table: Any, layout: Layout) -> Any:
        line = table.add_row()
        cells = line.cells
        for span in layout.spans():
            if span.text:
                merged = cells[span.start].merge(cells[span.start + span.size - 1])
                # A paragraph's rule, unlike a cell's, leaves a gap before the next group's.
                rule = self._element("pBdr")
                rule.append(self._element("bottom", val="single", sz=4, space=1))
                merged.paragraphs[0]._p.get_or_add_pPr().append(rule)
                self._fill(merged, Cell(span.text), "c", None)
        return line

    def _add_row(self, table: Any, row: Row, layout: Layout, pads: list[Padding | None]) -> Any:
        line = table.add_row()
        cells = line.cells
        if row.heading:
            self._fill(cells[0].merge(cells[-1]), row.cells[0], "l", None).italic = True
            return line
        for target, cell, letter, pad in zip(cells, row.cells, layout.align, pads, strict=True):
            self._fill(target, cell, letter, pad)
        return line

    def _fill(self, target: Any, cell: Cell, letter: str, pad: Padding | None) -> Any:
        paragraph = target.paragraphs[0]
        kinds = self._docx.enum.text
        # A hyphen would let a line break between a number and its sign.
        text = cell.text.replace("-", "\u2212") if cell.number else one_line(cell.text)
        run = paragraph.add_run(text + cell.stars)
        # An estimate stands level with its label's last line, and so right above its error.
        target.vertical_alignment = self._docx.enum.table.WD_CELL_VERTICAL_ALIGNMENT.BOTTOM
        if pad and (letter == "c" or pad.before or pad.after or pad.stars):
            # In a table, a decimal tab stop aligns the text without any tab character.
            inner = target.width.pt - _MARGINS * self._scale
            size = pad.left_size + pad.right_size
            digit = min(_CHARACTER * _ALLOWANCE * self._scale, inner / size)
            stop = digit * pad.left_size + (inner - digit * size) / (2 if letter == "c" else 1)
            stops = paragraph.paragraph_format.tab_stops
            stops.add_tab_stop(self._points(stop), kinds.WD_TAB_ALIGNMENT.DECIMAL)
        else:
            paragraph.alignment = kinds.WD_ALIGN_PARAGRAPH[ALIGNMENT[letter].upper()]
        return run

    def _rule(self, cells: Sequence[Any], side: str, eighths: int) -> None:
        # A merged cell is listed once for each of its columns.
        for properties in dict.fromkeys(cell._tc.get_or_add_tcPr() for cell in cells):
            if not properties.xpath("w:tcBorders"):
                properties.insert_element_before(self._element("tcBorders"), "w:vAlign")
            properties.xpath("w:tcBorders")[0].append(self._element(side, val="single", sz=eighths))

    def _element(self, tag: str, **attributes: Any) -> Any:
        xml = self._docx.oxml
        named = {xml.ns.qn(f"w:{name}"): str(value) for name, value in attributes.items()}
        return xml.OxmlElement(f"w:{tag}", named)


def _least_widths(layout: Layout) -> list[float]:
    """Room for each column's numbers and longest word, and for a few words of the labels."""
    sizes = [0] * len(layout.align)
    sizes[0] = min(column_widths(layout)[0], 22)
    plain: list[Padding | None] = [None] * len(sizes)
    heads = [(row, plain) for row in layout.header]
    for row, pads in [*heads, *padded_body(layout)]:
        for at, (cell, pad) in enumerate(zip(row.cells, pads, strict=False)):
            size = pad.left_size + pad.right_size if pad else len(cell.text + cell.stars)
            word = min(max(map(len, cell.text.split()), default=0), 12)
            sizes[at] = max(sizes[at], size if pad or cell.number else word)
    return [_CHARACTER * (size + 0.5) + _MARGINS for size in sizes]


def _fitted_widths(layout: Layout, room: float) -> list[float]:
    """Columns as wide as their text. On too narrow a page text wraps, but numbers never do."""
    widths = [_CHARACTER * (size + 0.5) + _MARGINS for size in column_widths(layout)]
    if sum(widths) < room:
        return [width * min(_ALLOWANCE, room / sum(widths)) for width in widths]
    least = _least_widths(layout)
    slack = [max(width - floor, 0) for width, floor in zip(widths, least, strict=True)]
    share = min((sum(widths) - room) / (sum(slack) or 1), 1)
    return [width - share * spare for width, spare in zip(widths, slack, strict=True)]
