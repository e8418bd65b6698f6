"""Write a layout as LaTeX that needs only the booktabs package."""

import re
import unicodedata

from spillpanel.errors import SpillpanelError
from spillpanel.report.decimals import Padding, padded_body
from spillpanel.report.layout import Cell, Layout, Raw, Row, one_line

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
        # The default font has no straight quote, and babel may read one as an accent.
        '"': r"\texttt{\char34}",
        "≤": r"$\leq$",
        "≥": r"$\geq$",
        "\u2212": "$-$",
    }
)


def to_latex(layout: Layout, floating: bool = True) -> str:
    """A ``table`` float if there is a caption or label and ``floating``; else a ``tabular``."""
    lines = [rf"\begin{{tabular}}{{{layout.align}}}", r"\toprule", *_groups(layout)]
    lines += [_row(row, [None] * len(layout.align)) for row in layout.header]
    for at, (row, pads) in enumerate(padded_body(layout)):
        if (row.rule_above and at) or (layout.header and not at):
            lines.append(r"\midrule")
        lines.append(_row(row, pads))
    lines += [r"\bottomrule", r"\end{tabular}"]
    if layout.notes:
        # Setting the table in a box gives its width, to which the notes then wrap.
        table = "\n".join([r"\begingroup\setbox0=\hbox{%", *lines]) + "}%"
        minipage = r"\begin{minipage}{\wd0}\copy0\par\smallskip\raggedright\footnotesize"
        notes = r"\par ".join(map(escape_latex, layout.notes))
        lines = [table, minipage, notes, r"\end{minipage}\endgroup"]
    caption = escape_latex(layout.caption or "")
    if not floating:
        heading = [rf"\textbf{{{caption}}}\par\nopagebreak\smallskip"] if caption else []
        return "\n".join([r"\begin{center}", *heading, *lines, r"\end{center}"])
    if not caption and not layout.label:
        return "\n".join(lines)
    label = [rf"\label{{{_checked_label(layout.label)}}}"] if layout.label else []
    opening = [r"\begin{table}[htbp]", r"\centering", rf"\caption{{{caption}}}", *label]
    return "\n".join([*opening, r"\smallskip", *lines, r"\end{table}"])


def escape_latex(text: str) -> str:
    if isinstance(text, Raw):
        return text
    # Two hyphens would join into a dash.
    return re.sub("-(?=-)", "-{}", one_line(text).translate(_ESCAPES))


def _checked_label(label: str) -> str:
    if re.search(r"[\\{}%#~]", label) or one_line(label) != label:
        raise SpillpanelError(
            f"LaTeX cannot use {label!r} as a label. Leave out backslashes, braces, %, # and ~."
        )
    return label


def _groups(layout: Layout) -> list[str]:
    spans = layout.spans()
    heads = (s.text and rf"\multicolumn{{{s.size}}}{{c}}{{{escape_latex(s.text)}}}" for s in spans)
    rules = (rf"\cmidrule(lr){{{s.start + 1}-{s.start + s.size}}}" for s in spans if s.text)
    return [" & ".join(heads) + r" \\", " ".join(rules)] if spans else []


def _row(row: Row, pads: list[Padding | None]) -> str:
    if row.heading:
        return rf"\multicolumn{{{len(pads)}}}{{l}}{{\textit{{{_cell(row.cells[0], None)}}}}} \\"
    line = " & ".join(map(_cell, row.cells, pads))
    # After a line break or a rule, LaTeX would read [ and * as options.
    return ("{}" if line.lstrip().startswith(("[", "*")) else "") + line + r" \\"


def _cell(cell: Cell, pad: Padding | None) -> str:
    if not cell.number and not pad:
        return escape_latex(cell.text)
    before, after, lacking = (pad.before, pad.after, pad.stars) if pad else ("", "", "")
    text = re.sub(r"e([+-]\d+)", lambda found: rf"\times 10^{{{int(found[1])}}}", cell.text)
    text = text.replace("inf", r"\infty")
    if cell.stars or lacking:
        text += f"{'{}' if text.endswith('}') else ''}^{{{cell.stars}{_phantom(lacking)}}}"
    if not cell.number:
        # A count keeps the text font, in which no space follows a comma.
        stars = f"$^{{{_phantom(lacking)}}}$" if lacking else ""
        return cell.text.replace("-", "$-$") + stars + _phantom(after)
    if before:
        # After a phantom, a bare minus would be spaced as a subtraction.
        text = _phantom(before.replace("-", "{-}")) + re.sub("^-", "{-}", text)
    return f"${text}{_phantom(after)}$"


def _phantom(text: str) -> str:
    return rf"\phantom{{{text}}}" if text else ""
