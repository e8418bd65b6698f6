"""Write a layout as plain text or Markdown."""

import re
import textwrap
import unicodedata

from spillpanel.report.decimals import Padding, padded_body
from spillpanel.report.layout import ALIGNMENT, Cell, Joined, Layout, Raw, one_line

_GAP = "  "
_MARKDOWN_SPECIAL = re.compile(r"[\\`*_\[\]|~$#^]")
_LIST_MARKER = re.compile(r"^\s*(\d*)((?<=\d)[.)]|(?<!\d)[-+])(?=[\s-]|$)")
_ENTITIES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;"})


def to_text(layout: Layout) -> str:
    rows = (*layout.header, *layout.body)
    grid = _grid(layout)
    widths = _widths(layout, grid)
    texts = [
        cells[0] if row.heading else _GAP.join(map(_placed, cells, widths, layout.align)).rstrip()
        for row, cells in zip(rows, grid, strict=True)
    ]
    groups = _group_lines(layout, widths)
    width = max(map(_width, [*texts, *groups]), default=0)
    written = [one_line(layout.caption)] if layout.caption else []
    written += ["=" * width, *groups]
    for position, (row, text) in enumerate(zip(rows, texts, strict=True)):
        if position and (row.rule_above or position == len(layout.header)):
            written.append("-" * width)
        written.append(text)
    written.append("=" * width)
    return "\n".join(written + [wrap(note, width) for note in layout.notes])


def column_widths(layout: Layout) -> list[int]:
    """The characters that each column needs."""
    return _widths(layout, _grid(layout))


def to_markdown(layout: Layout) -> str:
    from tabulate import tabulate

    def text(cell: Cell) -> str:
        return (cell.text if cell.number else escape_markdown(cell.text)) + r"\*" * len(cell.stars)

    # Markdown has one header row, so several are joined.
    lines = [list(map(text, row.cells)) for row in layout.header]
    if layout.groups:
        lines.insert(0, [group and f"{escape_markdown(group)}:" for group in layout.groups])
    heads = zip(*lines, strict=True)
    header = [" ".join(filter(None, parts)) for parts in heads] or [""] * len(layout.align)
    grid = [
        [f"**{text(row.cells[0])}**", *[""] * (len(layout.align) - 1)]
        if row.heading
        else [text(cell) for cell in row.cells]
        for row in layout.body
    ]
    caption = [f"**{escape_markdown(layout.caption)}**"] if layout.caption else []
    alignment = [ALIGNMENT[letter] for letter in layout.align]
    table = tabulate(
        grid, header, "pipe", disable_numparse=True, colalign=alignment, preserve_whitespace=True
    )
    return "\n\n".join([*caption, table, *map(escape_markdown, layout.notes)])


def escape_markdown(text: str) -> str:
    if isinstance(text, Joined):
        return "".join(map(escape_markdown, text.parts))
    if isinstance(text, Raw):
        return text
    escaped = _MARKDOWN_SPECIAL.sub(r"\\\g<0>", one_line(text)).translate(_ENTITIES)
    return _LIST_MARKER.sub(r"\1\\\2", escaped)


def wrap(text: str, width: int) -> str:
    text = one_line(text)
    return textwrap.fill(text, max(width, 78), break_on_hyphens=False, break_long_words=False)


def _grid(layout: Layout) -> list[list[str]]:
    heads = [[_padded(cell, None) for cell in row.cells] for row in layout.header]
    return heads + [list(map(_padded, row.cells, pads)) for row, pads in padded_body(layout)]


def _padded(cell: Cell, pad: Padding | None) -> str:
    if pad is None:
        return one_line(cell.text) + cell.stars
    return pad.figure.left.rjust(pad.left_size) + pad.figure.right.ljust(pad.right_size)


def _widths(layout: Layout, grid: list[list[str]]) -> list[int]:
    rows = (*layout.header, *layout.body)
    lines = [cells for row, cells in zip(rows, grid, strict=True) if not row.heading]
    widths = [
        max((_width(cells[at]) for cells in lines), default=0) for at in range(len(layout.align))
    ]
    for span in layout.spans():
        lacking = _width(one_line(span.text)) - _joined(widths[span.start :][: span.size])
        for step in range(lacking):
            widths[span.start + step % span.size] += 1
    return widths


def _group_lines(layout: Layout, widths: list[int]) -> list[str]:
    parts = [(one_line(s.text), _joined(widths[s.start :][: s.size])) for s in layout.spans()]
    heads = _GAP.join(_placed(text, width, "c") for text, width in parts)
    rules = _GAP.join(("-" if text else " ") * width for text, width in parts)
    return [heads.rstrip(), rules.rstrip()] if parts else []


def _joined(widths: list[int]) -> int:
    return sum(widths) + len(_GAP) * (len(widths) - 1)


def _placed(text: str, width: int, letter: str) -> str:
    spare = width - _width(text)
    before = {"l": 0, "c": spare // 2, "r": spare}[letter]
    return " " * before + text + " " * (spare - before)


def _width(text: str) -> int:
    """Places in a terminal: East Asian characters take two, and combining accents none."""
    if text.isascii():
        return len(text)
    letters = (letter for letter in text if not unicodedata.combining(letter))
    return sum(2 if unicodedata.east_asian_width(char) in ("W", "F") else 1 for char in letters)
