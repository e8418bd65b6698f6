"""Plots of Monte Carlo studies."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from spillpanel.report.plots.axes import axes_for, legend_above, literal, marker_style


def plot_boxes(errors: Mapping[str, Mapping[str, np.ndarray]], fits: Sequence[str], ax: Any) -> Any:
    """``errors`` holds, by term and fit, the estimates minus the truth."""
    ax = axes_for(ax, (7.0, min(1.4 + len(errors) * (0.2 + 0.25 * len(fits)), 40)))
    ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    step = 0.8 / len(fits)
    handles = {}
    for row, by_fit in enumerate(errors.values()):
        for fit, values in by_fit.items():
            place = fits.index(fit)
            height = row + step * (place - (len(fits) - 1) / 2)
            colour = marker_style(place)["color"]
            low, *box, high = np.percentile(values, [2.5, 25, 50, 75, 97.5])
            ax.hlines(height, low, high, color=colour, linewidth=1, zorder=1)
            handles[fit] = ax.barh(height, box[2] - box[0], 0.7 * step, box[0], color=colour)
            ax.vlines(box[1], height - 0.35 * step, height + 0.35 * step, color="black")
    ax.use_sticky_edges = False
    ax.set_yticks(range(len(errors)), [literal(term) for term in errors])
    ax.set_ylim(len(errors) - 0.5, -0.5)
    ax.set_xlabel("Estimate minus truth in simulated data\n(median, quartiles, central 95%)")
    if len(fits) > 1:
        legend_above(ax, list(handles.values()), list(handles))
    return ax


def plot_quantiles(statistics: Mapping[str, np.ndarray], term: str, ax: Any) -> Any:
    ax = axes_for(ax, (5.0, 4.6))
    ax.axline((0, 0), slope=1, color="0.6", linewidth=0.8, zorder=0)
    handles = []
    for place, values in enumerate(statistics.values()):
        normal = special.ndtri((np.arange(len(values)) + 0.5) / len(values))
        style = marker_style(place)
        handles += ax.plot(normal, np.sort(values), linestyle="", markersize=2.5, **style)
    ax.set_xlabel("Quantile of the normal")
    ax.set_ylabel(f"Simulated t statistic at the truth\n{literal(term)}")
    if len(statistics) > 1:
        legend_above(ax, handles, list(statistics))
    return ax


def plot_power(frame: pd.DataFrame, term: str, target: float, detectable: float, ax: Any) -> Any:
    ax = axes_for(ax)
    ax.axhline(target, color="0.6", linewidth=0.8, zorder=0)
    if np.isfinite(detectable):
        ax.vlines(detectable, 0, target, color="0.6", linewidth=0.8, linestyle="--", zorder=0)
    handles = [
        ax.errorbar(frame.index, frame[name], 1.96 * frame[f"{name}_se"], **marker_style(place))
        for place, name in enumerate(["power", "adjusted_power"])
    ]
    ax.set_ylim(0, 1.03)
    ax.set_xlabel(f"True coefficient on {literal(term)}")
    ax.set_ylabel("Share of simulated data sets that reject zero")
    legend_above(ax, handles, ["Power", "Size-adjusted power"])
    return ax
