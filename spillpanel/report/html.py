"""Write a layout as HTML."""

import html

from spillpanel.report.decimals import Padding, padded_body
from spillpanel.report.layout import ALIGNMENT, Cell, Joined, Layout, Raw, Row, Span, one_line

_SPACING = "padding:0.1em 0.7em;"
_RULE = "border-top:1px solid;"


def to_html(layout: Layout) -> str:
    anchor = f' id="{html.escape(one_line(layout.label))}"' if layout.label else ""
    style = "border-collapse:collapse;border-top:2px solid;margin-bottom:1em"
    style += ";font-variant-numeric:tabular-nums lining-nums"
    # The class keeps a notebook from reading two dollar signs in a name as mathematics.
    lines = [f'<table{anchor} class="spillpanel tex2jax_ignore mathjax_ignore" style="{style}">']
    if layout.caption:
        lines.append(f'<caption style="caption-side:top">{escape_html(layout.caption)}</caption>')
    if layout.header:
        lines += ['<thead style="border-bottom:1px solid">']
        lines += [f"<tr>{''.join(map(_group, layout.spans()))}</tr>"] if layout.groups else []
        plain: list[Padding | None] = [None] * len(layout.align)
        lines += [*(_row(row, plain, layout.align, "th") for row in layout.header), "</thead>"]
    body = (_row(row, pads, layout.align, "td") for row, pads in padded_body(layout))
    lines += ['<tbody style="border-bottom:2px solid">', *body, "</tbody>"]
    if layout.notes:
        notes = "<br/>".join(map(escape_html, layout.notes))
        # A zero width makes the notes wrap to the table instead of stretching it.
        box = f'<div style="width:0;min-width:100%;font-size:85%;text-align:left">{notes}</div>'
        lines.append(f'<tfoot><tr><td colspan="{len(layout.align)}">{box}</td></tr></tfoot>')
    return "\n".join([*lines, "</table>"])


def escape_html(text: str) -> str:
    if isinstance(text, Joined):
        return "".join(map(escape_html, text.parts))
    return text if isinstance(text, Raw) else html.escape(one_line(text))


def _group(span: Span) -> str:
    head = f'<div style="border-bottom:1px solid">{escape_html(span.text)}</div>'
    style = f"{_SPACING}text-align:center"
    return f'<th colspan="{span.size}" style="{style}">{head}</th>' if span.text else "<th></th>"


def _row(row: Row, pads: list[Padding | None], align: str, tag: str) -> str:
    style = _SPACING + _RULE if row.rule_above else _SPACING
    if row.heading:
        heading = f'<th colspan="{len(align)}" style="{style}text-align:left">'
        return f"<tr>{heading}{_cell(row.cells[0], None)}</th></tr>"
    cells = (
        f'<{tag} style="{style}{"white-space:nowrap;" if cell.number or pad else ""}'
        f'text-align:{ALIGNMENT[letter]}">{_cell(cell, pad)}</{tag}>'
        for cell, pad, letter in zip(row.cells, pads, align, strict=True)
    )
    return f"<tr>{''.join(cells)}</tr>"


def _cell(cell: Cell, pad: Padding | None) -> str:
    stars = f'<sup style="line-height:0">{cell.stars}</sup>' if cell.stars else ""
    if pad is None or not (pad.before or pad.after or pad.stars or pad.suffix_size):
        return escape_html(cell.text) + stars
    # Boxes, not hidden digits, which would show wherever styles are stripped.
    figure = pad.figure
    # A point is about half as wide as a digit.
    lacking = pad.fraction_size - len(figure.fraction) - (0.5 if "." in pad.after else 0)
    size = pad.left_size + len(figure.fraction) - (0.5 if figure.fraction else 0)
    digits = _box(figure.left + figure.fraction, size, "right")
    return digits + _box(figure.closing + stars, lacking + 0.9 * pad.suffix_size, "left")


def _box(content: str, digits: float, side: str) -> str:
    style = f"display:inline-block;width:{digits:g}ch;text-align:{side}"
    return f'<span style="{style}">{content}</span>'
