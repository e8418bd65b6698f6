"""Write a layout as plain text or Markdown."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence

from spillpanel.report.layout import Cell, Layout, Raw, Row

_ALIGNMENT = {"l": "left", "c": "center", "r": "right"}
_MARKDOWN_SPECIAL = re.compile(r"[\\`*_\[\]|~$#^]")
_LIST_MARKER = re.compile(r"^\s*(\d*)((?<=\d)[.)]|(?<!\d)[-+])(?=[\s-]|$)")
_ENTITIES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;"})


def to_text(layout: Layout) -> str:
    rows = (*layout.header, *layout.body)
    grid = [
        [_one_line(cell.text) + cell.stars for cell in row.cells] for row in rows if not row.heading
    ]
    _line_up_decimals(grid, [row for row in rows if not row.heading], layout.align)
    lines = iter(_tabulate(grid, (), layout.align, "plain").splitlines())
    texts = [_one_line(row.cells[0].text) if row.heading else next(lines, "") for row in rows]
    width = max(map(len, texts))
    written = [_one_line(layout.caption)] if layout.caption else []
    written.append("=" * width)
    for position, (row, text) in enumerate(zip(rows, texts, strict=True)):
        if position and (row.rule_above or position == len(layout.header)):
            written.append("-" * width)
        written.append(text.rstrip())
    written.append("=" * width)
    return "\n".join(written + [wrap(note, width) for note in layout.notes])


def to_markdown(layout: Layout) -> str:
    def text(cell: Cell) -> str:
        return (cell.text if cell.number else escape_markdown(cell.text)) + r"\*" * len(cell.stars)

    # Markdown has one header row, so several are joined.
    heads = zip(*([text(cell) for cell in row.cells] for row in layout.header), strict=True)
    header = [" ".join(filter(None, parts)) for parts in heads] or [""] * len(layout.align)
    grid = [
        [f"**{text(row.cells[0])}**", *[""] * (len(layout.align) - 1)]
        if row.heading
        else [text(cell) for cell in row.cells]
        for row in layout.body
    ]
    caption = [f"**{escape_markdown(layout.caption)}**"] if layout.caption else []
    table = _tabulate(grid, header, layout.align, "pipe")
    return "\n\n".join([*caption, table, *map(escape_markdown, layout.notes)])


def escape_markdown(text: str) -> str:
    if isinstance(text, Raw):
        return text
    escaped = _MARKDOWN_SPECIAL.sub(r"\\\g<0>", _one_line(text)).translate(_ENTITIES)
    return _LIST_MARKER.sub(r"\1\\\2", escaped)


def wrap(text: str, width: int) -> str:
    return textwrap.fill(text, max(width, 78), break_on_hyphens=False, break_long_words=False)


def _one_line(text: str) -> str:
    return " ".join(text.splitlines())


def _tabulate(grid: list[list[str]], header: Sequence[str], align: str, form: str) -> str:
    from tabulate import tabulate

    alignment = [_ALIGNMENT[letter] for letter in align]
    return tabulate(
        grid, header, form, disable_numparse=True, colalign=alignment, preserve_whitespace=True
    )


def _line_up_decimals(grid: list[list[str]], rows: list[Row], align: str) -> None:
    """Pad the numbers of each centred column so that their decimal points line up."""
    for column in (at for at, letter in enumerate(align) if letter == "c"):
        numeric = [
            line
            for line, row in zip(grid, rows, strict=True)
            if row.cells[column].number and line[column].count(".") == 1
        ]
        sides = [line[column].split(".") for line in numeric]
        left, right = (max((len(side[at]) for side in sides), default=0) for at in (0, 1))
        for line, (whole, fraction) in zip(numeric, sides, strict=True):
            line[column] = f"{whole:>{left}}.{fraction:<{right}}"
