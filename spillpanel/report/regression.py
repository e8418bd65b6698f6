"""Fitted models side by side."""

from __future__ import annotations

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spillpanel.data.frames import name_list
from spillpanel.data.limits import check_digits
from spillpanel.errors import (
    SpillpanelError,
    check_alpha,
    check_choice,
    counted,
    unknown,
)
from spillpanel.formula.restrictions import squeezed
from spillpanel.report.foreign import outcome_name, readable, table_rows, unpacked
from spillpanel.report.layout import Cell, Layout, Legend, Row, as_cell, format_number, number, row
from spillpanel.report.table import Table

_BELOW = {
    "se": "Standard errors in parentheses.",
    "t": "t statistics in parentheses.",
    "p": "p-values in parentheses.",
    "ci": "{level:g}% confidence intervals in brackets.",
    None: "",
}


def regression_table(
    results: Any,
    *,
    names: Sequence[str] | None = None,
    column_groups: Sequence[str | None] | None = None,
    labels: Mapping[str, str] | None = None,
    keep: str | Sequence[str] | None = None,
    drop: str | Sequence[str] | None = None,
    order: str | Sequence[str] | None = None,
    below: str | None = "se",
    alpha: float = 0.05,
    stars: bool | Sequence[float] = True,
    digits: int = 3,
    extra_rows: Mapping[str, Sequence[Any]] | None = None,
    caption: str | None = None,
    label: str | None = None,
    notes: str | Sequence[str] = (),
) -> Table:
    """Set results side by side, with one panel for each equation of a system.

    Parameters
    ----------
    results : result, list or dict
        Ours, or those of statsmodels, linearmodels or pyfixest. A dict's keys head the columns.
    names : list of str, optional
        The column heads; "(1)", "(2)", ... by default.
    column_groups : list of str, optional
        A head above the heads: one text, or None, for each column. Equal neighbours share it.
    labels : dict, optional
        Text to show for coefficients, outcomes, groups and automatic rows. Wrap a label in
        `Raw` to keep its markup. Different columns' rows with the same label become one row.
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
    extra_rows : dict, optional
        More rows at the foot: a label, and one value for each column.
    caption : str, optional
        The title above the table.
    label : str, optional
        The name by which LaTeX, Typst or HTML refers to the table.
    notes : str or list of str, optional
        Text under the table.

    Returns
    -------
    Table
        One column for each result.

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
    models, heads = named_results(results, names)
    if extra_rows is not None and not isinstance(extra_rows, Mapping):
        raise SpillpanelError("Give extra_rows= as a dict from labels to one value a column.")
    panels = equations_by_group(models)
    terms = select_terms(panels, keep, drop, order)
    header = [row(["", *heads])]
    body = []
    for position, (group, equations) in enumerate(panels.items()):
        outcomes = [style.label(outcome_name(equation)) for equation in equations]
        if list(panels) == [None]:
            header.append(row(["", *outcomes]))
        else:
            title = style.label("Single equations" if group is None else group)
            letter = chr(ord("A") + position) if position < 26 else str(position + 1)
            body.append(Row((Cell(type(title)(f"Panel {letter}: {title}")),), True, heading=True))
            body.append(row([style.label("Outcome"), *outcomes]))
        body += style.coefficient_rows(equations, terms[group]) + style.fact_rows(equations)
    for position, (name, values) in enumerate((extra_rows or {}).items()):
        cells = [_own_cell(value, digits) for value in _one_each(values, models, f"row {name!r}")]
        body.append(row([name, *cells], rule_above=position == 0 and len(panels) > 1))
    footer = [style.legend(), *_warning_note(models, heads), *name_list(notes)]
    align = "l" + "c" * len(models)
    remarks = tuple(filter(None, footer))
    groups = _column_groups(column_groups, models)
    return Table(Layout(tuple(header), tuple(body), align, caption, label, remarks, groups))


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
) -> Table:
    """Many results, one to a row after its ``choices``. A result of None has failed."""
    style = _Style.read(labels, below, alpha, stars, digits)
    terms = select_terms({None: list(results)}, keep, drop, order)[None]
    body = []
    for own, result, doubted in zip(choices, results, warned, strict=True):
        cells = {} if result is None else style.cells(result)
        pairs = [cells.get(term, ("", "")) for term in terms]
        note = "warned" if doubted else ""
        ending = ["", "failed"] if result is None else [int(result.nobs), note]
        body.append(row([*map(style.label, own), *(pair[0] for pair in pairs), *ending]))
        if result is not None and below is not None:
            body.append(row([*[""] * len(own), *(pair[1] for pair in pairs), "", ""]))
    header = row(map(style.label, [*names, *terms, "Observations", "Note"]))
    footer = tuple(filter(None, [style.legend(), *remarks, *name_list(notes)]))
    align = "l" * len(names) + "c" * (len(terms) + 1) + "l"
    return Table(Layout((header,), tuple(body), align, caption, label, footer))


def named_results(results: Any, names: Sequence[str] | None) -> tuple[list[Any], list[Any]]:
    """One result, a list or a dict of them, as a list with a name for each."""
    if isinstance(results, Mapping):
        return named_results(list(results.values()), list(results) if names is None else names)
    single = hasattr(results, "params") or isinstance(results, str) or not np.iterable(results)
    items = [results] if single else results
    models = [readable(fit) for item in items for fit in unpacked(item)]
    if not models:
        raise SpillpanelError("There are no results to show. Pass at least one.")
    if names is None:
        return models, [f"({position + 1})" for position in range(len(models))]
    return models, [n if isinstance(n, str) else str(n) for n in _one_each(names, models, "names=")]


@dataclass(frozen=True)
class _Style:
    labels: Mapping[str, str]
    below: str | None
    alpha: float
    star_levels: tuple[float, ...]
    digits: int

    @classmethod
    def read(cls, labels: Any, below: Any, alpha: Any, stars: Any, digits: Any) -> _Style:
        check_choice("below=", below, list(_BELOW))
        check_alpha(alpha)
        digits = check_digits(digits)
        return cls(read_labels(labels), below, alpha, _star_levels(stars), digits)

    def label(self, name: str) -> str:
        label = self.labels.get(squeezed(name), name)
        return label if isinstance(label, str) else str(label)

    def coefficient_rows(self, equations: list[Any], terms: list[str]) -> list[Row]:
        columns = [{} if equation is None else self.cells(equation) for equation in equations]
        rows = []
        for names in shared_rows(terms, columns, self.labels):
            pairs = (_first(column, names, ("", "")) for column in columns)
            estimates, belows = zip(*pairs, strict=True)
            rows.append(row([self.label(names[0]), *estimates]))
            if self.below is not None:
                rows.append(row(["", *belows]))
        return rows

    def fact_rows(self, equations: list[Any]) -> list[Row]:
        facts = [{} if equation is None else table_rows(equation) for equation in equations]
        rows: list[Row] = []
        for names in shared_rows(_merge([list(column) for column in facts]), facts, self.labels):
            cells = [as_cell(_first(column, names, None), self.digits) for column in facts]
            rows.append(row([self.label(names[0]), *cells], rule_above=not rows))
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
        values = equation.params / equation.bse if self.below == "t" else equation.bse
        return [Cell(f"({format_number(v, self.digits)})", True, value=v) for v in values]


def shared_rows(
    names: Sequence[str], columns: Sequence[Container[str]], labels: Mapping[str, Any]
) -> list[list[str]]:
    """The names in each row. Those shown alike share one, unless a column has two of them."""
    rows: list[list[str]] = []
    by_label: dict[str, list[str]] = {}
    for name in names:
        alike = by_label.setdefault(str(labels.get(squeezed(name), name)), [])
        clash = any(name in column and other in column for other in alike for column in columns)
        if clash or not alike:
            rows.append([name] if clash else alike)
        if not clash:
            alike.append(name)
    return rows


def _first(column: Mapping[str, Any], names: list[str], default: Any) -> Any:
    return next((column[name] for name in names if name in column), default)


def _column_groups(groups: Any, models: list[Any]) -> tuple[str, ...]:
    if isinstance(groups, Mapping):
        raise SpillpanelError('Give column_groups= one text a column, like ["OLS", "IV", "IV"].')
    given = [] if groups is None else _one_each(groups, models, "column_groups=")
    texts = [g if isinstance(g, str) else "" if g is None else str(g) for g in given]
    return ("", *texts) if any(texts) else ()


def _own_cell(value: Any, digits: int) -> Cell:
    """The user's whole numbers may be years, so only long ones get separators."""
    short = isinstance(value, int | np.integer) and not isinstance(value, bool) and value < 10_000
    return as_cell(str(value) if short else value, digits)


def equations_by_group(models: list[Any]) -> dict[str | None, list[Any]]:
    """Each group's equation in each column, or None where the column lacks it."""
    by_model = [getattr(model, "equations", None) or {None: model} for model in models]
    groups = dict.fromkeys(group for equations in by_model for group in equations)
    return {group: [equations.get(group) for equations in by_model] for group in groups}


def _merge(lists: list[list[str]]) -> list[str]:
    """All items, with each new one placed before its first successor that is already there."""
    merged: list[str] = []
    for items in lists:
        for position, item in enumerate(items):
            if item not in merged:
                later = [merged.index(other) for other in items[position + 1 :] if other in merged]
                merged.insert(later[0] if later else len(merged), item)
    return merged


def select_terms(
    panels: dict[str | None, list[Any]], keep: Any, drop: Any, order: Any
) -> dict[str | None, list[str]]:
    by_panel = {
        group: list(dict.fromkeys(t for e in equations if e is not None for t in e.params.index))
        for group, equations in panels.items()
    }
    known = list(dict.fromkeys(term for terms in by_panel.values() for term in terms))

    def expand(requested: Any) -> list[str]:
        found = []
        for name in name_list(requested):
            wanted = squeezed(name)
            matches = [t for t in known if wanted in (squeezed(t), squeezed(t).partition("[")[0])]
            if not matches:
                raise unknown("coefficient", name, known)
            found += [name] if name in known else matches
        return found

    kept = known if keep is None else expand(keep)
    shown = set(kept) - set(expand(drop))
    first = expand(order) + ([] if keep is None else kept)
    return {
        group: [term for term in dict.fromkeys(first + terms) if term in terms and term in shown]
        for group, terms in by_panel.items()
    }


def read_labels(labels: Any) -> dict[str, Any]:
    """The user's labels, under names whose spacing does not matter."""
    if labels is not None and not isinstance(labels, Mapping):
        raise SpillpanelError("Give labels= as a dict from names to the text to show.")
    return {squeezed(name): label for name, label in (labels or {}).items()}


def _star_levels(stars: Any) -> tuple[float, ...]:
    if stars is None or isinstance(stars, bool):
        return (0.1, 0.05, 0.01) if stars else ()
    levels = name_list(stars)
    if not all(isinstance(level, float) and 0 < level < 1 for level in levels):
        raise SpillpanelError("stars= must be True, False or p-values like [0.05, 0.01].")
    return tuple(sorted(levels, reverse=True))


def _warning_note(models: list[Any], heads: list[str]) -> list[str]:
    warned = [h for model, h in zip(models, heads, strict=True) if getattr(model, "warnings", ())]
    return [f"Fitted with warnings, see the summary: {', '.join(warned)}."] if warned else []


def _one_each(values: Any, models: list[Any], role: str) -> list[Any]:
    values = name_list(values)
    if len(values) != len(models):
        raise SpillpanelError(
            f"The table has {counted(len(models), 'column')}, but {role} has "
            f"{counted(len(values), 'value')}. Give one for each column."
        )
    return values
