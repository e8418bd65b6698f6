"""Fitted models side by side."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spillpanel.data.frames import name_list
from spillpanel.data.limits import check_digits
from spillpanel.errors import SpillpanelError, check_alpha, check_choice, unknown
from spillpanel.report.columns import Column, equations_by_group, one_each, read_columns
from spillpanel.report.footer import Footer, pvalue_or_value
from spillpanel.report.foreign import outcome_name, variables
from spillpanel.report.labels import Labels, factors_of, term_key
from spillpanel.report.layout import (
    Cell,
    Layout,
    Legend,
    Row,
    as_cell,
    format_number,
    joined,
    number,
    row,
)
from spillpanel.report.table import Table

_BELOW = {
    "se": "Standard errors in parentheses.",
    "t": "t statistics in parentheses.",
    "p": "p-values in parentheses.",
    "ci": "{level:g}% confidence intervals in brackets.",
    None: "",
}
_ENDING = ("Observations", "Note")


def regression_table(
    results: Any,
    *,
    names: Sequence[str] | None = None,
    column_groups: Sequence[str | None] | None = None,
    labels: Mapping[str, str] | bool | None = None,
    keep: str | Sequence[str] | None = None,
    drop: str | Sequence[str] | None = None,
    order: str | Sequence[str] | None = None,
    below: str | None = "se",
    alpha: float = 0.05,
    stars: bool | Sequence[float] = True,
    digits: int = 3,
    statistics: Any = None,
    extra_rows: Mapping[str, Sequence[Any]] | None = None,
    caption: str | None = None,
    label: str | None = None,
    notes: str | Sequence[str] = (),
    layout: str | None = None,
    warnings: bool = False,
) -> Table:
    """Set results side by side, with one panel for each equation of a system.

    Parameters
    ----------
    results : result, list or dict
        Ours, or those of statsmodels, linearmodels or pyfixest. A dict's keys head the columns.
        Impacts take three columns, a dict of results such as ``first_stage`` one for each, and
        a dict of estimates from ``nonlinear`` one.
    names : list of str, optional
        The column heads; "(1)", "(2)", ... by default.
    column_groups : list of str, optional
        A head above the heads: one text, or None, for each column. Equal neighbours share it.
    labels : dict or False, optional
        Text to show for variables, terms, groups and automatic rows. A variable's label carries
        into its lags, network terms and interactions. Wrap a label in `Raw` to keep its markup.
        Different columns' rows with the same label become one row. Labels from a Stata file are
        used too, unless this is False.
    keep, drop, order : str or list of str, optional
        Coefficients to show, to hide, and to put first. A term like ``"C(year)"`` stands for
        all of its columns.
    below : {"se", "t", "p", "ci", None}
        What stands under each estimate.
    alpha : float
        One minus the coverage of the intervals.
    stars : bool or list of float
        The p-values below which an estimate gains a star; True is ``[0.1, 0.05, 0.01]``.
    digits : int
        The number of decimals.
    statistics : list, optional
        The rows at the foot, in order: names such as ``"nobs"``, ``"effects"``, ``"rsquared"``,
        ``"outcome_mean"``, ``"default"`` or ``"all"``; hypotheses such as ``"a = b"``, for their
        Wald p-values; and dicts from a label to a hypothesis or to a function of the result.
    extra_rows : dict, optional
        More rows at the foot: a label, and one value for each column.
    caption : str, optional
        The title above the table.
    label : str, optional
        The name by which LaTeX, Typst or HTML refers to the table.
    notes : str or list of str, optional
        Text under the table.
    layout : {None, "fit", "long", "landscape"}
        For LaTeX, Typst and Word: keep a wide table inside the margins; also run it over pages;
        or also turn those pages.
    warnings : bool
        Put the fits' warnings into LaTeX, Typst and Word too. They always show on screen.

    Returns
    -------
    Table
        One column for each result.

    Notes
    -----
    A value that would round to zero at ``digits`` gets an exponent.

    Examples
    --------
    >>> import spillpanel as spp
    >>> counties = spp.datasets.load("counties")
    >>> model = spp.NetworkPanel.from_formula(
    ...     "murdrate ~ lag(murdrate) + netlag(murdrate, border)", counties.data,
    ...     unit="county", time="year", networks=counties.networks)
    >>> table = spp.regression_table([model.fit(), model.fit(instruments="levels")])
    >>> table.to_frame().loc["Instruments"].tolist()
    ['projection-b', 'levels']
    """
    style = _Style.read(labels, below, alpha, stars, digits)
    check_choice("warnings=", warnings, [True, False])
    columns = read_columns(results, names)
    if extra_rows is not None and not isinstance(extra_rows, Mapping):
        raise SpillpanelError("Give extra_rows= as a dict from labels to one value a column.")
    panels = equations_by_group(columns)
    terms = select_terms(panels, keep, drop, order)
    footer = Footer(panels, statistics, style.labels)
    feet = footer.lines()
    header = [row(["", *(column.head for column in columns)])]
    body = []
    for position, (group, equations) in enumerate(panels.items()):
        own = replace(style, labels=panel_labels(style.labels, equations, panels))
        outcomes = [own.labels.term(outcome_name(equation)) for equation in equations]
        if list(panels) == [None]:
            header += [row(["", *outcomes])] if any(outcomes) else []
        else:
            title = style.labels.exact("Single equations" if group is None else group)
            letter = chr(ord("A") + position) if position < 26 else str(position + 1)
            body.append(Row((Cell(joined([f"Panel {letter}: ", title])),), True, heading=True))
            body.append(row([style.labels.exact("Outcome"), *outcomes]))
        body += own.coefficient_rows(equations, terms[group])
        for at, line in enumerate(feet[group]):
            cells = [as_cell(value, style.digits) for value in line.values]
            body.append(row([line.label, *cells], rule_above=not at))
    ruled = len(panels) > 1 or not any(feet.values())
    for position, (name, values) in enumerate((extra_rows or {}).items()):
        cells = [_own_cell(value, digits) for value in one_each(values, columns, f"row {name!r}")]
        body.append(row([name, *cells], rule_above=position == 0 and ruled))
    remarks = tuple(filter(None, [style.legend(), footer.note(), *name_list(notes)]))
    align = "l" + "c" * len(columns)
    groups = _column_groups(column_groups, columns)
    content = Layout(tuple(header), tuple(body), align, caption, label, remarks, groups, layout)
    return Table(content, _doubts(columns), warnings)


def by_row_table(
    names: Sequence[str],
    choices: Sequence[Sequence[str]],
    results: Sequence[Any],
    warned: Sequence[bool],
    remarks: Sequence[str],
    *,
    keep: Any = None,
    drop: Any = None,
    order: Any = None,
    labels: Mapping[str, str] | None = None,
    below: str | None = "se",
    alpha: float = 0.05,
    stars: bool | Sequence[float] = True,
    digits: int = 3,
    caption: str | None = None,
    label: str | None = None,
    notes: str | Sequence[str] = (),
    layout: str | None = None,
) -> Table:
    """Many results, one to a row after its ``choices``. A result of None has failed."""
    style = _Style.read(labels, below, alpha, stars, digits)
    terms = select_terms({None: list(results)}, keep, drop, order)[None]
    words = panel_labels(style.labels, results, ())
    body = []
    for own, result, doubted in zip(choices, results, warned, strict=True):
        cells = {} if result is None else style.cells(result)
        pairs = [cells.get(term, ("", "")) for term in terms]
        note = "warned" if doubted else ""
        ending = ["", "failed"] if result is None else [int(result.nobs), note]
        body.append(row([*map(words.exact, own), *(pair[0] for pair in pairs), *ending]))
        if result is not None and below is not None:
            body.append(row([*[""] * len(own), *(pair[1] for pair in pairs), "", ""]))
    header = row([*map(words.exact, names), *map(words.term, terms), *map(words.exact, _ENDING)])
    footer = tuple(filter(None, [style.legend(), *remarks, *name_list(notes)]))
    align = "l" * len(names) + "c" * (len(terms) + 1) + "l"
    return Table(Layout((header,), tuple(body), align, caption, label, footer, page=layout))


def panel_labels(labels: Labels, equations: Iterable[Any], groups: Iterable[Any]) -> Labels:
    """The user's labels, and those that came with the equations' data."""
    return labels.with_stored((variables(equation).labels for equation in equations), list(groups))


@dataclass(frozen=True)
class _Style:
    labels: Labels
    below: str | None
    alpha: float
    star_levels: tuple[float, ...]
    digits: int

    @classmethod
    def read(cls, labels: Any, below: Any, alpha: Any, stars: Any, digits: Any) -> _Style:
        check_choice("below=", below, list(_BELOW))
        check_alpha(alpha)
        digits = check_digits(digits)
        return cls(Labels.read(labels), below, alpha, _star_levels(stars), digits)

    def coefficient_rows(self, equations: list[Any], terms: list[str]) -> list[Row]:
        columns = [{} if equation is None else self.cells(equation) for equation in equations]
        rows = []
        for names in self.labels.shared_rows(terms, columns):
            pairs = (_first(column, names, ("", "")) for column in columns)
            estimates, belows = zip(*pairs, strict=True)
            rows.append(row([self.labels.term(names[0]), *estimates]))
            if self.below is not None:
                rows.append(row(["", *belows]))
        return rows

    def legend(self) -> str:
        levels = enumerate(self.star_levels, start=1)
        stars = ", ".join(f"{'*' * count} p < {level:g}" for count, level in levels)
        below = _BELOW[self.below].format(level=100 * (1 - self.alpha))
        return Legend(" ".join(filter(None, [below, stars and stars + "."])))

    def cells(self, equation: Any) -> dict[str, tuple[Cell, Cell]]:
        cells = {}
        figures = zip(equation.params.items(), equation.pvalues, self._under(equation), strict=True)
        for (term, estimate), pvalue, under in figures:
            stars = "*" * sum(bool(pvalue < level) for level in self.star_levels)
            under = Cell("(n/a)") if "nan" in under.text else under
            cells[term] = replace(number(estimate, self.digits), stars=stars), under
        return cells

    def _under(self, equation: Any) -> list[Cell]:
        if self.below == "ci":
            bounds = np.asarray(equation.conf_int(self.alpha))
            texts = (", ".join(format_number(v, self.digits) for v in pair) for pair in bounds)
            return [Cell(f"[{text}]", number=True) for text in texts]
        if self.below == "p":
            return [Cell(f"({p:.{self.digits}f})", True, value=p) for p in equation.pvalues]
        values = equation.bse
        if self.below == "t":
            values = (equation.params / values).where(equation.pvalues.notna())
        return [Cell(f"({format_number(v, self.digits)})", True, value=v) for v in values]


def _first(column: Mapping[str, Any], names: list[str], default: Any) -> Any:
    return next((column[name] for name in names if name in column), default)


def _column_groups(groups: Any, columns: list[Column]) -> tuple[str, ...]:
    if isinstance(groups, Mapping):
        raise SpillpanelError('Give column_groups= one text a column, like ["OLS", "IV", "IV"].')
    given = (
        [c.group for c in columns]
        if groups is None
        else one_each(groups, columns, "column_groups=")
    )
    texts = [g if isinstance(g, str) else "" if g is None else str(g) for g in given]
    return ("", *texts) if any(texts) else ()


def _own_cell(value: Any, digits: int) -> Cell:
    """The user's whole numbers may be years, so only long ones get separators."""
    short = isinstance(value, int | np.integer) and not isinstance(value, bool) and value < 10_000
    return as_cell(str(value) if short else pvalue_or_value(value), digits)


def select_terms(
    panels: dict[str | None, list[Any]], keep: Any, drop: Any, order: Any
) -> dict[str | None, list[str]]:
    by_panel = {
        group: list(dict.fromkeys(t for e in equations if e is not None for t in e.params.index))
        for group, equations in panels.items()
    }
    return select_names(by_panel, keep, drop, order)


def select_names(
    by_panel: Mapping[Any, list[str]], keep: Any, drop: Any, order: Any
) -> dict[Any, list[str]]:
    known = list(dict.fromkeys(term for terms in by_panel.values() for term in terms))

    def expand(requested: Any) -> list[str]:
        found = []
        for name in name_list(requested):
            matches = [term for term in known if term_key(name) in _spellings(term)]
            if not matches:
                raise unknown("coefficient", name, known)
            exact = [term for term in known if factors_of(term) == factors_of(name)]
            found += exact if name in known else matches
        return found

    kept = known if keep is None else expand(keep)
    shown = set(kept) - set(expand(drop))
    first = expand(order) + ([] if keep is None else kept)
    return {
        group: [term for term in dict.fromkeys(first + terms) if term in terms and term in shown]
        for group, terms in by_panel.items()
    }


def _spellings(term: str) -> list[tuple[str, ...]]:
    """A coefficient's own name, its term's, and that of a category with which it starts."""
    return [term_key(n) for n in (term, re.sub(r"\[[^\]]*\]", "", term), term.partition("[")[0])]


def _star_levels(stars: Any) -> tuple[float, ...]:
    if stars is None or isinstance(stars, bool):
        return (0.1, 0.05, 0.01) if stars else ()
    levels = name_list(stars)
    if not all(isinstance(level, float) and 0 < level < 1 for level in levels):
        raise SpillpanelError("stars= must be True, False or p-values like [0.05, 0.01].")
    return tuple(sorted(levels, reverse=True))


def _doubts(columns: list[Column]) -> dict[str, str]:
    """Each warning once, with the columns whose fits raised it."""
    raised = [getattr(column.result, "warnings", ()) for column in columns]
    doubts = {}
    for doubt in dict.fromkeys(doubt for own in raised for doubt in own):
        hit = [c for c, own in zip(columns, raised, strict=True) if doubt in own]
        spared = {c.group for c, own in zip(columns, raised, strict=True) if doubt not in own}
        # A group's name stands for all of its columns.
        names = (c.group if c.group and c.group not in spared else c.name for c in hit)
        doubts[doubt] = joined(dict.fromkeys(names), ", ")
    return doubts
