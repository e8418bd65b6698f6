"""Refit any model across thresholds, instruments and definitions."""

from __future__ import annotations

import itertools
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.credit.row_choices import NAMES, RowChoice, read_choices, with_choices
from spillpanel.data.limits import MOST_REFITS, check_at_most, check_range
from spillpanel.data.storage import Stored
from spillpanel.errors import SpillpanelError, check_alpha, counted, listed, warn
from spillpanel.formula.restrictions import find_name
from spillpanel.parallel.runner import Run, run_tasks
from spillpanel.parallel.worker import heard_warnings
from spillpanel.report.columns import read_columns
from spillpanel.report.regression import by_row_table
from spillpanel.report.table import Table
from spillpanel.results.base import Results

_FIGURES = ["estimate", "std_error", "pvalue", "conf_low", "conf_high"]
_COLUMNS = ["term", *_FIGURES, "nobs", "warnings", "error"]


def robustness_grid(
    fit: Any,
    grid: Mapping[str, Any],
    *,
    n_jobs: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> RobustnessGrid:
    """Fit every combination of some choices. A cell that fails is reported; the rest survive.

    Parameters
    ----------
    fit : model or function
        A model, whose ``fit`` gets the choices; or a function of them that returns a result.
        The choices ``weights`` and ``subset`` replace a model's own, and None removes them.
    grid : dict
        Each choice's name and its list of values. For values that do not print well, such as
        networks, give a dict from labels to values.
    n_jobs : int, optional
        The number of processes, or -1 for all cores. None follows ``joblib.parallel_config``.
    checkpoint : path, optional
        A file that keeps finished fits, and from which the same call resumes.
    progress : bool, optional
        Whether to show a progress bar. By default, one appears after two seconds.

    Returns
    -------
    RobustnessGrid
        Each cell's result, or the reason that it failed.

    Examples
    --------
    >>> import spillpanel as spp
    >>> counties = spp.datasets.load("counties")
    >>> model = spp.NetworkPanel.from_formula(
    ...     "income ~ lag(income)", counties.data, "county", "year")
    >>> grid = spp.credit.robustness_grid(
    ...     model, {"instruments": ["levels", "projection-b"], "cluster_by": [None, "state"]})
    >>> len(grid.to_frame())
    4
    """
    if not (hasattr(fit, "fit") or callable(fit)):
        raise SpillpanelError(
            f"Pass a model, or a function that returns a result; not a {type(fit).__name__}."
        )
    choices = _read_grid(grid)
    if hasattr(fit, "_specification"):
        choices |= {name: read_choices(fit, name, choices[name]) for name in choices.keys() & NAMES}
    check_at_most("The number of cells", math.prod(map(len, choices.values())), 0, MOST_REFITS)
    places = list(itertools.product(*(range(len(values)) for values in choices.values())))
    options: dict[str, Any] = {"n_jobs": n_jobs, "checkpoint": checkpoint, "progress": progress}
    run = run_tasks(_fit_cell, places, (fit, choices), seed=0, noun="cell", **options)
    if len(run.failures) == len(places):
        raise SpillpanelError(f"No cell of the grid could be fitted. {run.doubts()[0]}")
    labels = [[choices[name][at][0] for name, at in zip(choices, p, strict=True)] for p in places]
    warn(*run.doubts())
    return RobustnessGrid(list(choices), labels, run)


class RobustnessGrid(Stored):
    """The fits of `robustness_grid`, without their data. It prints its table.

    Attributes
    ----------
    warnings : tuple of str

    Examples
    --------
    >>> import spillpanel as spp
    >>> counties = spp.datasets.load("counties")
    >>> model = spp.NetworkPanel.from_formula(
    ...     "income ~ lag(income)", counties.data, "county", "year")
    >>> grid = spp.credit.robustness_grid(model, {"instruments": ["levels", "projection-b"]})
    >>> grid.results["levels"].instruments, grid.failures
    ('levels', {})
    """

    def __init__(self, names: list[str], labels: list[list[Any]], run: Run) -> None:
        self._names = names
        self._labels = labels
        self._failures = dict(run.failures)
        self._results = [value and value[0] for value in run.values]
        self._heard: list[list[str]] = [value[1] if value else [] for value in run.values]
        self.warnings = tuple(run.doubts())

    @property
    def results(self) -> dict[Any, Any]:
        """Each cell's result, under its label or tuple of labels, ready for `regression_table`."""
        return {self._key(at): fit for at, fit in enumerate(self._results) if fit is not None}

    @property
    def failures(self) -> dict[Any, str]:
        """The message of each cell that failed."""
        return {self._key(at): message for at, message in self._failures.items()}

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each cell and term, and one with the ``error`` for each cell that failed.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage of the intervals.

        Returns
        -------
        DataFrame
            The choices, then ``term``, ``estimate``, ``std_error``, ``pvalue``, ``conf_low``,
            ``conf_high``, ``nobs``, ``warnings`` and ``error``.
        """
        check_alpha(alpha)
        rows = []
        for at, (labels, result) in enumerate(zip(self._labels, self._results, strict=True)):
            if result is None:
                rows.append([*labels, None, *[np.nan] * 6, None, self._failures[at]])
                continue
            figures = np.column_stack([result.params, result.bse, result.pvalues])
            figures = np.hstack([figures, np.asarray(result.conf_int(alpha))])
            rest = result.nobs, " ".join(self._heard[at]) or None, None
            terms = zip(result.params.index, figures, strict=True)
            rows += [[*labels, term, *values, *rest] for term, values in terms]
        return pd.DataFrame(rows, columns=[*self._names, *_COLUMNS]).astype({"nobs": "Int64"})

    def table(self, keep: str | Sequence[str] | None = None, **options: Any) -> Table:
        """A row for each cell and a column for each term in ``keep``.

        Parameters
        ----------
        keep : str or list, optional
            The terms to show, as in `regression_table`. By default, all.
        **options : any
            `regression_table`'s ``labels``, ``drop``, ``order``, ``below``, ``alpha``, ``stars``,
            ``digits``, ``caption``, ``label`` and ``notes``.

        Returns
        -------
        Table
            Its notes say why any cell failed.
        """
        cells = [[_text(label) for label in labels] for labels in self._labels]
        notes = [f"Failed for {', '.join(cells[at])}: {why}" for at, why in self._failures.items()]
        warned = [bool(heard) for heard in self._heard]
        return by_row_table(self._names, cells, self._results, warned, notes, keep=keep, **options)

    def plot(self, term: str | None = None, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """The specification plot: a term's estimates in order, over the choices behind each.

        Parameters
        ----------
        term : str, optional
            The coefficient to show. Needed if there are several.
        alpha : float, default 0.05
            One minus the coverage of the intervals.
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib Axes
            The axes drawn on.
        """
        from spillpanel.report.plots.specifications import plot_specifications

        frame = self.to_frame(alpha)
        terms = frame["term"].dropna().unique().tolist()
        if term is None and len(terms) > 1:
            raise SpillpanelError(f"Name the term to plot: one of {listed(terms)}.")
        term = terms[0 if term is None else find_name(term, terms)]
        shown = [result is not None and term in result.params for result in self._results]
        choices = pd.DataFrame([map(_text, row) for row in self._labels], columns=self._names)
        estimates = frame[frame["term"] == term]
        return plot_specifications(estimates, choices, np.array(shown), term, alpha, ax)

    def __repr__(self) -> str:
        return self.table().to_text()

    def _repr_html_(self) -> str:
        return self.table().to_html()

    def _key(self, at: int) -> Any:
        return tuple(self._labels[at]) if len(self._names) > 1 else self._labels[at][0]


def _read_grid(grid: Any) -> dict[str, list[tuple[Any, Any]]]:
    """Each choice's labels and values."""
    if not isinstance(grid, Mapping) or not grid or not all(isinstance(n, str) for n in grid):
        raise SpillpanelError("Give the grid as a dict, like {'instruments': ['levels', 'gmm']}.")
    choices = {}
    for name, values in grid.items():
        if name in _COLUMNS:
            raise SpillpanelError(f"{name!r} is a column of the grid's frame. Rename that choice.")
        values = [values] if isinstance(values, str) or not np.iterable(values) else values
        check_range(f"values of {name!r}", values, MOST_REFITS)
        pairs = values.items() if isinstance(values, Mapping) else ((v, v) for v in values)
        choices[name] = [(_label(label), value) for label, value in pairs]
        distinct = {label for label, _ in choices[name]}
        if not distinct or len(distinct) < len(choices[name]):
            raise SpillpanelError(
                f"The choice {name!r} has {counted(len(choices[name]), 'value')} under "
                f"{counted(len(distinct), 'label')}. Give distinct values, or a dict by label."
            )
    return choices


def _label(value: Any) -> Any:
    plain = value is None or pd.api.types.is_scalar(value)
    return value if plain else getattr(value, "__name__", str(value))


def _text(label: Any) -> str:
    return label if isinstance(label, str) else str(label)


def _fit_cell(shared: Any, places: tuple[int, ...], _: np.random.Generator) -> Any:
    fit, choices = shared
    cell = {name: choices[name][at][1] for name, at in zip(choices, places, strict=True)}
    changes = [cell.pop(name) for name in list(cell) if isinstance(cell[name], RowChoice)]
    if changes:
        fit = with_choices(fit, changes)
    if "instruments" in cell and hasattr(fit, "_with_instruments"):
        fit = fit._with_instruments(cell.pop("instruments"))
    result = read_columns([getattr(fit, "fit", fit)(**cell)], None)[0].result
    light = result._without_data() if isinstance(result, Results) else result
    return light, list(dict.fromkeys(heard_warnings()))
