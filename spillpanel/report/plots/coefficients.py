"""Fitted models side by side, as points with intervals."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from spillpanel.errors import SpillpanelError, check_alpha
from spillpanel.report.columns import equations_by_group, read_columns
from spillpanel.report.labels import Labels
from spillpanel.report.layout import Joined
from spillpanel.report.plots.axes import axes_for, legend_above, literal, marker_style
from spillpanel.report.regression import panel_labels, select_terms


def plot_coefficients(
    results: Any,
    *,
    names: Sequence[str] | None = None,
    labels: Mapping[str, str] | bool | None = None,
    keep: str | Sequence[str] | None = None,
    drop: str | Sequence[str] | None = None,
    order: str | Sequence[str] | None = None,
    alpha: float = 0.05,
    ax: Any = None,
) -> Any:
    """Draw each model's coefficients with their ``1 - alpha`` intervals, and return the axes.

    Parameters
    ----------
    results : result, list or dict
        As in `regression_table`. A system's equations stand under their groups' names.
    names : list of str, optional
        The models' names in the legend. By default a dict's keys, or "(1)", "(2)", ...
    labels : dict or False, optional
        Text to show for variables, terms and groups, as in `regression_table`.
    keep, drop, order : str or list of str, optional
        Coefficients to show, to hide, and to put first.
    alpha : float
        One minus the coverage of the intervals.
    ax : matplotlib Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import spillpanel as spp
    >>> counties = spp.datasets.load("counties")
    >>> model = spp.NetworkPanel.from_formula(
    ...     "murdrate ~ lag(murdrate) + netlag(murdrate, border)", counties.data,
    ...     unit="county", time="year", networks=counties.networks)
    >>> fits = {"Default": model.fit(), "Levels": model.fit(instruments="levels")}
    >>> spp.plot_coefficients(fits).get_xlabel()
    'Estimate and 95% confidence interval'
    """
    check_alpha(alpha)
    models = read_columns(results, names)
    several_groups = len({model.group for model in models}) > 1
    heads = [model.name if several_groups else model.head for model in models]
    panels = equations_by_group(models)
    given = Labels.read(labels)
    terms = select_terms(panels, keep, drop, order)
    if not any(terms.values()):
        raise SpillpanelError("keep= and drop= leave no coefficient to plot. Keep at least one.")
    rows: list[tuple[str | None, list[str]]] = []
    texts = []
    for group, panel in panels.items():
        words = panel_labels(given, panel, panels)
        columns = [equation.params.index for equation in panel if equation is not None]
        if terms[group] and list(panels) != [None]:
            # A row without terms is a group's heading.
            rows.append((group, []))
            texts.append(words.exact(group or "Single equations"))
        for shared in words.shared_rows(terms[group], columns):
            rows.append((group, shared))
            texts.append(words.term(shared[0]))
    ax = axes_for(ax, (7.0, min(1.3 + len(rows) * (0.25 + 0.1 * len(models)), 40)))
    ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    step = min(0.2, 0.7 / len(models))
    handles = []
    for position in range(len(models)):
        equations = {group: panel[position] for group, panel in panels.items()}
        row, estimate, low, high = _points(equations, rows, alpha)
        height = row + step * (position - (len(models) - 1) / 2)
        style = marker_style(position)
        ax.hlines(height, low, high, color=style["color"], linewidth=1.5)
        handles += ax.plot(estimate, height, linestyle="", markersize=5, **style)
    ax.set_yticks(range(len(rows)), list(map(_tick_text, texts)))
    for tick, (_, shared) in zip(ax.get_yticklabels(), rows, strict=True):
        tick.set_fontweight("normal" if shared else "bold")
    ax.tick_params(axis="y", length=0)
    ax.set_ylim(len(rows) - 0.5, -0.5)
    ax.set_xlabel(f"Estimate and {100 * (1 - alpha):g}% confidence interval")
    if len(models) > 1 or heads != ["(1)"]:
        legend_above(ax, handles, heads)
    return ax


def _tick_text(text: str) -> str:
    return "".join(map(_tick_text, text.parts)) if isinstance(text, Joined) else literal(text)


def _points(equations: dict[Any, Any], rows: Sequence[tuple[Any, Any]], alpha: float) -> np.ndarray:
    """The rows in which one model has a coefficient, its estimates, and their two bounds."""
    found = {
        (group, term): (estimate, *bounds)
        for group, equation in equations.items()
        if equation is not None
        for (term, estimate), bounds in zip(
            equation.params.items(), np.asarray(equation.conf_int(alpha)), strict=True
        )
    }
    points = [
        (at, *found[group, term])
        for at, (group, shared) in enumerate(rows)
        for term in shared
        if (group, term) in found
    ]
    return np.reshape(points, (-1, 4)).T
