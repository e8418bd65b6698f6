"""Outcomes over time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.report.plots.axes import axes_for, legend_above, literal, marker_style

_MOST_TICKS = 12


def plot_paths(
    paths: Sequence[pd.DataFrame], names: Sequence[str], periods: pd.Series, ax: Any
) -> Any:
    """A line for each path's ``mean``, with a band from ``low`` to ``high`` if it has them.

    ``periods`` holds the label of each period that has rows.
    """
    ax = axes_for(ax)
    lines = []
    for position, path in enumerate(paths):
        style = marker_style(position)
        lines += ax.plot(path.index, path["mean"], markersize=4, **style)
        if "low" in path:
            edges = path.index, path["low"], path["high"]
            ax.fill_between(*edges, color=style["color"], alpha=0.15, lw=0)
    widest = max(len(str(text)) for text in periods)
    shown = periods.iloc[:: int(np.ceil(len(periods) * max(widest, 4) / (4 * _MOST_TICKS)))]
    ax.set_xticks(shown.index, [literal(text) for text in shown])
    ax.set_xlabel(literal(periods.name or "Period"))
    if len(lines) > 1:
        legend_above(ax, lines, names)
    else:
        ax.set_ylabel(literal(names[0]))
    return ax
