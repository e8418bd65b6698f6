"""Write a layout as Typst that needs no package."""

from spillpanel.report.decimals import Padding, padded_body
from spillpanel.report.layout import ALIGNMENT, Cell, Joined, Layout, Raw, Row, one_line

_THIN = "table.hline(stroke: 0.5pt)"
_THICK = "table.hline(stroke: 0.8pt)"


def to_typst(layout: Layout, numbered: bool = True) -> str:
    """A ``figure`` if there is a caption or label and ``numbered``; else a centred table."""
    lines = ["let body = table(", *(f"  {line}," for line in _arguments(layout)), ")"]
    figure = numbered and bool(layout.caption or layout.label)
    if layout.caption and not figure:
        lines.append(f"block(sticky: true, below: 0.6em, strong({content(layout.caption)}))")
    lines.append("body")
    if layout.notes:
        notes = " + linebreak() + ".join(map(content, layout.notes))
        # Measuring the table gives its width, to which the notes then wrap.
        width = "measure(body, width: room.width).width"
        small = f"align(left, text(size: 0.85em, {notes}))"
        lines.append(f"block(above: 0.6em, layout(room => block(width: {width}, {small})))")
    if layout.page:
        # Smaller type, where the table would be wider than the text.
        shrink = "set text(size: 1em * calc.min(1, 0.99 * room.width / measure(body).width))"
        shown = lines.index("body")
        lines[shown:] = ["layout(room => {", shrink, "align(center, {", *lines[shown:], "})", "})"]
    block = "\n".join(["{", *(f"  {line}" for line in lines), "}"])
    code = _figure(layout, block) if figure else f"#align(center, {block})"
    return f"#page(flipped: true)[\n{code}\n]" if layout.page == "landscape" else code


def _figure(layout: Layout, block: str) -> str:
    caption = f"figure.caption(position: top, {content(layout.caption or '')})"
    label = f" #label({_string(layout.label)})" if layout.label else ""
    return (
        "#[\n#show figure: set block(breakable: true)\n"
        f"#figure(kind: table, caption: {caption}, {block}){label}\n]"
    )


def content(text: str) -> str:
    """An expression that shows the text. Typst reads no markup inside a string."""
    if isinstance(text, Joined):
        return f"({' + '.join(map(content, text.parts))})"
    return f"[{text}]" if isinstance(text, Raw) else _string(text)


def _string(text: str) -> str:
    return '"' + one_line(text).replace("\\", "\\\\").replace('"', '\\"') + '"'


def _arguments(layout: Layout) -> list[str]:
    width = len(layout.align)
    low = " + bottom" if layout.page else ""
    alignment = "".join(f"{ALIGNMENT[letter]}{low}, " for letter in layout.align).rstrip()
    lines = [f"columns: {width}, align: ({alignment}), stroke: none, inset: (x: 0.6em, y: 0.3em)"]
    heads = [*_groups(layout), *(_row(row, [None] * width, layout) for row in layout.header)]
    lines += [f"table.header({', '.join([_THICK, *heads, _THIN])})"] if heads else [_THICK]
    for at, (row, pads) in enumerate(padded_body(layout)):
        lines += [_THIN] if at and row.rule_above else []
        lines.append(_row(row, pads, layout))
    return [*lines, _THICK]


def _groups(layout: Layout) -> list[str]:
    # The rule is a block's, not the table's, so that a gap parts it from the next group's.
    ruled = "place(bottom, dy: 0.3em, line(length: 100%, stroke: 0.4pt))"
    return [
        f"table.cell(colspan: {span.size}, align: center, "
        f"{_lines(layout.wrapped(span.text, span.start, span.size))} + {ruled})"
        if span.text
        else '""'
        for span in layout.spans()
    ]


def _lines(lines: list[str]) -> str:
    return " + linebreak() + ".join(map(content, lines))


def _row(row: Row, pads: list[Padding | None], layout: Layout) -> str:
    if row.heading:
        return f"table.cell(colspan: {len(pads)}, align: left, emph({content(row.cells[0].text)}))"
    return ", ".join(
        _number(cell, pad) if cell.number or pad else _lines(layout.wrapped(cell.text, at))
        for at, (cell, pad) in enumerate(zip(row.cells, pads, strict=True))
    )


def _number(cell: Cell, pad: Padding | None) -> str:
    parts = [f'"{cell.text}{cell.stars}"']
    if pad and pad.before:
        parts.insert(0, f'hide("{pad.before}")')
    if pad and (pad.after or pad.stars):
        parts.append(f'hide("{pad.after}{pad.stars}")')
    return f"box({' + '.join(parts)})".replace("-", "\u2212")
