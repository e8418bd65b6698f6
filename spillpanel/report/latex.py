"""Write a layout as LaTeX that needs only the booktabs package."""

from __future__ import annotations

import re
import unicodedata

from spillpanel.errors import SpillpanelError
from spillpanel.report.layout import Cell, Layout, Raw, Row

_GREEK = {
    letter: unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
    for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
}
_ESCAPES = str.maketrans(
    {
        **{symbol: "\\" + symbol for symbol in "&%$#_{}"},
        **{k: f"$\\{v.title() if k.isupper() else v}$" for k, v in _GREEK.items()},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        "≤": r"$\leq$",
        "≥": r"$\geq$",
        "\u2212": "$-$",
        "\n": " ",
        "\r": " ",
    }
)


def to_latex(layout: Layout, floating: bool = True) -> str:
    """A ``table`` float if there is a caption or label and ``floating``; else a ``tabular``."""
    lines = [rf"\begin{{tabular}}{{{layout.align}}}", r"\toprule"]
    for position, row in enumerate((*layout.header, *layout.body)):
        if position and (row.rule_above or position == len(layout.header)):
            lines.append(r"\midrule")
        lines.append(_row(row, len(layout.align)))
    lines += [r"\bottomrule", r"\end{tabular}"]
    if layout.notes:
        # Setting the table in a box gives its width, to which the notes then wrap.
        notes = r"\par ".join(map(escape_latex, layout.notes))
        lines = [
            r"\begingroup\setbox0=\hbox{%",
            *lines[:-1],
            lines[-1] + "}%",
            r"\begin{minipage}{\wd0}\copy0\par\smallskip\raggedright\footnotesize",
            notes,
            r"\end{minipage}\endgroup",
        ]
    caption = escape_latex(layout.caption or "")
    if not floating:
        heading = [rf"\textbf{{{caption}}}\par\nopagebreak\smallskip"] if caption else []
        return "\n".join([r"\begin{center}", *heading, *lines, r"\end{center}"])
    if not caption and not layout.label:
        return "\n".join(lines)
    label = [rf"\label{{{_checked_label(layout.label)}}}"] if layout.label else []
    opening = [
        r"\begin{table}[htbp]",
        r"\centering",
        rf"\caption{{{caption}}}",
        *label,
        r"\smallskip",
    ]
    return "\n".join([*opening, *lines, r"\end{table}"])


def escape_latex(text: str) -> str:
    return text if isinstance(text, Raw) else text.translate(_ESCAPES)


def _checked_label(label: str) -> str:
    if re.search(r"[\\{}%#~]", label):
        raise SpillpanelError(
            f"LaTeX cannot use {label!r} as a label. Leave out backslashes, braces, %, # and ~."
        )
    return label


def _row(row: Row, width: int) -> str:
    if row.heading:
        return rf"\multicolumn{{{width}}}{{l}}{{\textit{{{_cell(row.cells[0])}}}}} \\"
    line = " & ".join(map(_cell, row.cells))
    # After a line break or a rule, LaTeX would read [ and * as options.
    return ("{}" if line.lstrip().startswith(("[", "*")) else "") + line + r" \\"


def _cell(cell: Cell) -> str:
    if not cell.number:
        return escape_latex(cell.text)
    text = re.sub(r"e([+-]\d+)", lambda found: rf"\times 10^{{{int(found[1])}}}", cell.text)
    text = text.replace("inf", r"\infty")
    if not cell.stars:
        return f"${text}$"
    return f"${text}{'{}' if text.endswith('}') else ''}^{{{cell.stars}}}$"
