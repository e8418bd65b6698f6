"""Effects over time: local projections and event studies."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from spillpanel.report.plots.axes import (
    axes_for,
    legend_above,
    literal,
    marker_style,
    whole_number_ticks,
)


def plot_bands(paths: Mapping[str, pd.DataFrame], outcome: str, alpha: float, ax: Any) -> Any:
    """A line with its band for each frame, whose index holds the horizons."""
    ax = _frame(ax, "Periods after the impulse", outcome, alpha)
    for name, path in paths.items():
        style = marker_style(len(_named_lines(ax)))
        ax.plot(path.index, path["estimate"], markersize=4, gid=f"path: {name}", **style)
        ax.fill_between(
            path.index, path["conf_low"], path["conf_high"], color=style["color"], alpha=0.15, lw=0
        )
    lines = _named_lines(ax)
    legend_above(ax, lines, [line.get_gid().removeprefix("path: ") for line in lines])
    return ax


def plot_events(
    paths: Mapping[str, pd.DataFrame], policy: str, outcome: str, alpha: float, ax: Any
) -> Any:
    """Points with intervals, side by side, for each frame, whose index holds the periods."""
    ax = _frame(ax, f"Periods since {policy} rose by 1", outcome, alpha)
    ax.axvline(-0.5, color="0.6", linewidth=0.8, linestyle="--", zorder=0)
    handles = []
    for place, path in enumerate(paths.values()):
        at = path.index + (place - (len(paths) - 1) / 2) * min(0.2, 0.6 / len(paths))
        margin = path["conf_high"] - path["estimate"]
        style = {"markersize": 4, "linestyle": "", "elinewidth": 1, **marker_style(place)}
        handles.append(ax.errorbar(at, path["estimate"], margin, **style))
    legend_above(ax, handles, list(paths))
    return ax


def _frame(ax: Any, periods: str, outcome: str, alpha: float) -> Any:
    ax = axes_for(ax)
    ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    whole_number_ticks(ax.xaxis)
    ax.set_xlabel(literal(periods))
    ax.set_ylabel(literal(f"Effect on {outcome}\nwith {100 * (1 - alpha):g}% intervals"))
    return ax


def _named_lines(ax: Any) -> list[Any]:
    return [line for line in ax.lines if str(line.get_gid()).startswith("path: ")]
