"""Write a layout as LaTeX. Unless it must fit a page, it needs only the booktabs package."""

import re
from collections.abc import Sequence

from spillpanel.errors import SpillpanelError
from spillpanel.report.decimals import Padding, padded_body
from spillpanel.report.latex_text import beyond_pdflatex, escape_latex
from spillpanel.report.layout import Cell, Layout, Row, one_line

_PACKAGES = {"fit": ["graphicx"], "long": ["graphicx", "array", "longtable"]}
_PACKAGES["landscape"] = [*_PACKAGES["long"], "pdflscape"]
_NOTE_STYLE = r"\raggedright\footnotesize"
# A longtable cannot be scaled as a whole. So it is first set as a tabular, to measure its width,
# and then each cell is scaled. Box 2 is one that \scalebox leaves alone.
_SCALED_CELLS = r"""\tabcolsep=4pt \def\tablescale{1}\def\arraystretch{1}
\def\cellin{\setbox2=\hbox\bgroup\def\arraystretch{1}}
\def\cellout{\egroup\scalebox{\tablescale}{\copy2}}
\setbox0=\hbox{\begin{tabular}{COLUMNS}\tablehead\tablebody\end{tabular}}
\ifdim\wd0>0.99\linewidth
\csname Gscale@div\endcsname\tablescale{0.99\linewidth}{\wd0}\fi
\edef\tablewidth{\the\dimexpr\tablescale\wd0\relax}
\tabcolsep=\tablescale\tabcolsep \let\arraystretch\tablescale \LTcapwidth=\linewidth"""


def to_document(layouts: Sequence[Layout], remarks: Sequence[str]) -> str:
    """The tables and remarks, under a comment that names what they need."""
    tables = (_table(layout, floating=len(layouts) == 1) for layout in layouts)
    code = "\n\n".join([*tables, *(rf"\noindent {escape_latex(remark)}" for remark in remarks)])
    extras = (name for layout in layouts for name in _PACKAGES.get(layout.page or "", []))
    needs = rf"% Needs \usepackage{{{','.join(dict.fromkeys(['booktabs', *extras]))}}}"
    if foreign := beyond_pdflatex(code):
        needs += f", and XeLaTeX or LuaLaTeX with a font that has {foreign[:10]}"
    return f"{needs}\n{code}"


def _table(layout: Layout, floating: bool) -> str:
    """A ``table`` float if there is a caption or label and ``floating``; else a ``tabular``."""
    if layout.page == "long":
        return _long_table(layout)
    if layout.page == "landscape":
        return "\n".join([r"\begin{landscape}", _long_table(layout), r"\end{landscape}"])
    lines = [rf"\begin{{tabular}}{{{layout.align}}}", *_head(layout), *_body(layout)]
    lines += [r"\bottomrule", r"\end{tabular}"]
    if layout.notes or layout.page:
        lines = _boxed(lines, layout)
    caption = escape_latex(layout.caption or "")
    if not floating:
        heading = [rf"\textbf{{{caption}}}\par\nopagebreak\smallskip"] if caption else []
        return "\n".join([r"\begin{center}", *heading, *lines, r"\end{center}"])
    if not caption and not layout.label:
        return "\n".join([r"\noindent", *lines] if layout.page else lines)
    opening = [r"\begin{table}[htbp]", r"\centering", *_caption(layout)]
    return "\n".join([*opening, r"\smallskip", *lines, r"\end{table}"])


def _boxed(tabular: list[str], layout: Layout) -> list[str]:
    """Setting the table in a box gives its width, to which the notes then wrap."""
    tight = r"\tabcolsep=4pt" if layout.page else ""
    lines = [rf"\begingroup{tight}\setbox0=\hbox{{%", *tabular[:-1], tabular[-1] + "}%"]
    if layout.page:
        # \resizebox uses box 0 itself, so the table moves out of its way.
        shrunk = r"\setbox2=\box0 \setbox0=\hbox{\resizebox{\linewidth}{!}{\copy2}}"
        lines.append(rf"\ifdim\wd0>\linewidth {shrunk}\fi")
    lines.append(rf"\begin{{minipage}}{{\wd0}}\copy0\par\smallskip{_NOTE_STYLE}")
    return [*lines, *filter(None, [_notes(layout)]), r"\end{minipage}\endgroup"]


def _long_table(layout: Layout) -> str:
    columns = "".join(_column(letter, layout) for letter in layout.align)
    lines = [r"\par\begingroup", r"\def\tablehead{%", *_head(layout), "}"]
    lines += [r"\def\tablebody{%", *_body(layout), "}"]
    lines += [_SCALED_CELLS.replace("COLUMNS", layout.align), rf"\begin{{longtable}}{{{columns}}}"]
    numbered = layout.caption or layout.label
    if numbered:
        lines += ["".join(_caption(layout)) + r"\\", r"\tablehead\endfirsthead"]
        lines += [r"\caption[]{(continued)}\\"]
    lines += [r"\tablehead\endhead", r"\bottomrule\endfoot", r"\bottomrule"]
    if layout.notes:
        notes = rf"\parbox[t]{{\tablewidth}}{{{_NOTE_STYLE}\strut {_notes(layout)}}}"
        # In a box without width, so that they stretch no column.
        lines.append(rf"\multicolumn{{1}}{{@{{}}l}}{{\makebox[0pt][l]{{{notes}}}}} \\")
    lines += [r"\endlastfoot", r"\tablebody", r"\end{longtable}"]
    # A longtable takes a number even without a caption.
    lines += [] if numbered else [r"\addtocounter{table}{-1}"]
    return "\n".join([*lines, r"\endgroup"])


def _runs_over_pages(layout: Layout) -> bool:
    return layout.page in ("long", "landscape")


def _column(letter: str, layout: Layout) -> str:
    return rf">{{\cellin}}{letter}<{{\cellout}}" if _runs_over_pages(layout) else letter


def _caption(layout: Layout) -> list[str]:
    label = [rf"\label{{{_checked_label(layout.label)}}}"] if layout.label else []
    return [rf"\caption{{{escape_latex(layout.caption or '')}}}", *label]


def _notes(layout: Layout) -> str:
    return r"\par ".join(map(escape_latex, layout.notes))


def _head(layout: Layout) -> list[str]:
    rows = [_row(row, [None] * len(layout.align), layout) + r" \\" for row in layout.header]
    return [r"\toprule", *_groups(layout), *rows, *([r"\midrule"] if rows and layout.body else [])]


def _body(layout: Layout) -> list[str]:
    lines = []
    for at, (row, pads) in enumerate(padded_body(layout)):
        lines += [r"\midrule"] if row.rule_above and at else []
        together = _runs_over_pages(layout) and layout.stays_with_next(at)
        lines.append(_row(row, pads, layout) + (r" \\*" if together else r" \\"))
    return lines


def _checked_label(label: str) -> str:
    if re.search(r"[\\{}%#~]", label) or one_line(label) != label:
        raise SpillpanelError(
            f"LaTeX cannot use {label!r} as a label. Leave out backslashes, braces, %, # and ~."
        )
    return label


def _groups(layout: Layout) -> list[str]:
    spans = layout.spans()
    texts = (_stacked(layout.wrapped(s.text, s.start, s.size), "c") for s in spans)
    centred = _column("c", layout)
    pairs = zip(spans, texts, strict=True)
    heads = (text and rf"\multicolumn{{{s.size}}}{{{centred}}}{{{text}}}" for s, text in pairs)
    rules = (rf"\cmidrule(lr){{{s.start + 1}-{s.start + s.size}}}" for s in spans if s.text)
    return [" & ".join(heads) + r" \\", " ".join(rules)] if spans else []


def _row(row: Row, pads: list[Padding | None], layout: Layout) -> str:
    if row.heading:
        heading = escape_latex(row.cells[0].text)
        return rf"\multicolumn{{{len(pads)}}}{{{_column('l', layout)}}}{{\textit{{{heading}}}}}"
    line = " & ".join(
        _number(cell, pad)
        if cell.number or pad
        else _stacked(layout.wrapped(cell.text, at), layout.align[at])
        for at, (cell, pad) in enumerate(zip(row.cells, pads, strict=True))
    )
    # After a line break or a rule, LaTeX would read [ and * as options.
    return ("{}" if line.lstrip().startswith(("[", "*")) else "") + line


def _stacked(lines: list[str], letter: str) -> str:
    """A cell's lines. The row stands level with the last, so errors stay under their estimates."""
    if len(lines) == 1:
        return escape_latex(lines[0])
    between = r"\\\quad{}" if letter == "l" else r"\\{}"
    text = between.join(map(escape_latex, lines))
    return rf"\begin{{tabular}}[b]{{@{{}}{letter}@{{}}}}{text}\end{{tabular}}"


def _number(cell: Cell, pad: Padding | None) -> str:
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
