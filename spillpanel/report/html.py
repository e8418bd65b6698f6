"""Write a layout as HTML."""

from __future__ import annotations

import html

from spillpanel.report.layout import Cell, Layout, Raw, Row

_ALIGNMENT = {"l": "left", "c": "center", "r": "right"}
_RULE = "border-top:1px solid;"


def to_html(layout: Layout) -> str:
    anchor = f' id="{html.escape(layout.label)}"' if layout.label else ""
    style = "border-collapse:collapse;border-top:2px solid;margin-bottom:1em"
    # The class keeps a notebook from reading two dollar signs in a name as mathematics.
    lines = [f'<table{anchor} class="spillpanel tex2jax_ignore mathjax_ignore" style="{style}">']
    if layout.caption:
        lines.append(f'<caption style="caption-side:top">{escape_html(layout.caption)}</caption>')
    if layout.header:
        lines += ['<thead style="border-bottom:1px solid">']
        lines += [*(_row(row, layout.align, "th") for row in layout.header), "</thead>"]
    lines += ['<tbody style="border-bottom:2px solid">']
    lines += [*(_row(row, layout.align, "td") for row in layout.body), "</tbody>"]
    if layout.notes:
        notes = "<br>".join(map(escape_html, layout.notes))
        # A zero width makes the notes wrap to the table instead of stretching it.
        box = f'<div style="width:0;min-width:100%;font-size:85%;text-align:left">{notes}</div>'
        lines.append(f'<tfoot><tr><td colspan="{len(layout.align)}">{box}</td></tr></tfoot>')
    return "\n".join([*lines, "</table>"])


def escape_html(text: str) -> str:
    return text if isinstance(text, Raw) else html.escape(text)


def _row(row: Row, align: str, tag: str) -> str:
    style = "padding:0.1em 0.7em;" + _RULE * row.rule_above
    if row.heading:
        heading = f'<th colspan="{len(align)}" style="{style}text-align:left">'
        return f"<tr>{heading}{_cell(row.cells[0])}</th></tr>"
    cells = (
        f'<{tag} style="{style}text-align:{_ALIGNMENT[letter]}">{_cell(cell)}</{tag}>'
        for cell, letter in zip(row.cells, align, strict=True)
    )
    return f"<tr>{''.join(cells)}</tr>"


def _cell(cell: Cell) -> str:
    return escape_html(cell.text) + (f"<sup>{cell.stars}</sup>" if cell.stars else "")
