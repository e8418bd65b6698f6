"""Demand and supply curves, and paths over periods or horizons."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from spillpanel.errors import check_alpha, check_choice
from spillpanel.report.plots.axes import (
    axes_for,
    legend_above,
    literal,
    marker_style,
    whole_number_ticks,
)

_MOST_LABELS = 10


def plot_curves(
    slopes: pd.DataFrame, impact: np.ndarray, names: Sequence[str], alpha: float, ax: Any
) -> Any:
    """Lines through the origin. A fan spans the interval of its curve's angle."""
    ax = axes_for(ax, (5.4, 4.6))
    height, width = 1.3 * np.abs(impact).max(axis=1)
    reach = 2 * np.hypot(height, width)
    handles = []
    for place, curve in enumerate(slopes.itertuples()):
        margin = min(_critical(alpha) * np.nan_to_num(curve.angle_se), 90)
        angles = np.radians(curve.angle + np.linspace(-margin, margin, 41))
        x = reach * np.cos(angles)
        y = reach * np.sin(angles)
        colour = marker_style(place)["color"]
        for side in (1, -1):
            ax.fill(side * np.append(0, x), side * np.append(0, y), color=colour, alpha=0.15, lw=0)
        handles += ax.plot([-x[20], x[20]], [-y[20], y[20]], color=colour)
    ax.set(xlim=(-width, width), ylim=(-height, height))
    ax.set_xlabel(f"Change in quantity ({literal(names[1])})")
    ax.set_ylabel(f"Change in price ({literal(names[0])})")
    legend_above(ax, handles, [f"{name.title()} curve" for name in slopes.index])
    return ax


def plot_slopes(frame: pd.DataFrame, measure: str, alpha: float, ax: Any) -> Any:
    check_choice("measure", measure, ["angle", "slope", "elasticity"])
    ax = axes_for(ax, (7.0, 4.0))
    ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    at = np.arange(len(frame))
    handles = []
    names = ["Supply curve", "Demand curve"]
    for place, curve in enumerate(["supply", "demand"]):
        margin = _critical(alpha) * frame[f"{curve}_{measure}_se"]
        style = {**marker_style(place), "markersize": 4, "linestyle": "", "elinewidth": 0.8}
        estimates = frame[f"{curve}_{measure}"]
        handles.append(ax.errorbar(at + 0.2 * place - 0.1, estimates, margin, **style))
    failed = at[frame["error"].notna()]
    if len(failed):
        handles += ax.plot(failed, 0 * failed, "x", color="C3")
        names.append("No estimate")
    if measure == "angle":
        ax.set_ylim(-95, 95)
    step = -(-len(frame) // _MOST_LABELS)
    labels = [", ".join(map(str, key)) if isinstance(key, tuple) else key for key in frame.index]
    ax.set_xticks(at[::step], [literal(label) for label in labels[::step]])
    ax.set_xlabel(literal(", ".join(map(str, frame.index.names))))
    unit = " in degrees" if measure == "angle" else ""
    ax.set_ylabel(f"{measure.title()}{unit}, with {100 * (1 - alpha):g}% intervals")
    legend_above(ax, handles, names)
    return ax


def plot_path(rows: pd.DataFrame, outcome: str, label: str | None, ax: Any) -> Any:
    """One term's estimates by horizon. At horizon 0 the change is zero."""
    ax = axes_for(ax)
    path = rows.set_index("horizon")[["estimate", "conf_low", "conf_high"]]
    path = path.reindex(range(min(path.index.min(), 0), max(path.index.max(), 0) + 1))
    path.loc[0] = 0.0
    path = path.dropna()
    ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    (line,) = ax.plot(path.index, path["estimate"], marker="o", markersize=4)
    line.set_gid("path" if label is None else f"path: {label}")
    edges = path.index, path["conf_low"], path["conf_high"]
    ax.fill_between(*edges, color=line.get_color(), alpha=0.2, lw=0)
    whole_number_ticks(ax.xaxis)
    ax.set_xlabel("Periods after the base period")
    ax.set_ylabel(literal(f"Effect of {rows['term'].iloc[0]} on the {outcome}"))
    named = [other for other in ax.lines if str(other.get_gid()).startswith("path: ")]
    if named:
        legend_above(ax, named, [other.get_gid().removeprefix("path: ") for other in named])
    return ax


def _critical(alpha: float) -> float:
    check_alpha(alpha)
    return float(-special.ndtri(alpha / 2))
