"""Pictures of connectedness."""

from typing import Any

import numpy as np
import pandas as pd

from spillpanel.data.labels import encode
from spillpanel.data.spellings import as_dates
from spillpanel.errors import import_extra
from spillpanel.report.plots.axes import axes_for, legend_above, literal

_MOST_NAMES = 40


def plot_heatmap(table: pd.DataFrame, groups: pd.Series | None, ax: Any) -> Any:
    ax = axes_for(ax, (7.0, 6.0))
    codes, labels = (np.zeros(len(table), dtype=int), []) if groups is None else encode(groups)
    order = np.argsort(codes, kind="stable")
    shares = np.ma.masked_array(table.to_numpy()[np.ix_(order, order)], np.eye(len(table)) > 0)
    # A few large shares would otherwise wash out the rest.
    top = np.quantile(shares.compressed(), 0.995 if len(table) > _MOST_NAMES else 1)
    image = ax.imshow(shares, cmap="Blues", vmin=0, vmax=top, interpolation="nearest")
    bar = {"label": "Share of the receiver's variance (%)", "shrink": 0.8}
    ax.figure.colorbar(image, ax=ax, extend="max" if top < shares.max() else "neither", **bar)
    ends = np.cumsum(np.bincount(codes))
    for edge in ends[:-1] - 0.5:
        ax.axhline(edge, color="0.3", linewidth=0.6)
        ax.axvline(edge, color="0.3", linewidth=0.6)
    if len(table) > _MOST_NAMES:
        ticks = (ends - np.bincount(codes) / 2 - 0.5)[: len(labels)]
        texts = [literal(label) for label in labels]
    else:
        ticks = np.arange(len(table), dtype=float)
        texts = [literal(name) for name in table.index[order]]
    ax.set_xticks(ticks, texts, rotation=90, fontsize="small")
    ax.set_yticks(ticks, texts, fontsize="small")
    ax.set(xlabel="Sender", ylabel="Receiver")
    return ax


def plot_total(
    total: pd.Series, floor: float | np.ndarray, unstable: np.ndarray, date_label: str, ax: Any
) -> Any:
    ax = axes_for(ax, (7.5, 3.8))
    dates = time_axis(total.index)
    names = ["Total", "Noise floor"]
    handles = ax.plot(dates, total.to_numpy(), linewidth=1.2)
    if np.ndim(floor):
        handles.append(ax.fill_between(dates, 0, floor, color="0.88", linewidth=0, zorder=0))
    else:
        handles.append(ax.axhspan(0, floor, color="0.88", zorder=0))
    if unstable.any():
        handles += ax.plot(dates[unstable], total.to_numpy()[unstable], "x", color="C3")
        names.append("VAR not stable")
    ax.set_ylim(bottom=0)
    _short_dates(ax, dates)
    ax.set(xlabel=date_label, ylabel="Total connectedness (%)")
    legend_above(ax, handles, names)
    return ax


def plot_lines(frame: pd.DataFrame, date_label: str, label: str, ax: Any) -> Any:
    ax = axes_for(ax, (7.5, 4.0))
    ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    dates = time_axis(frame.index)
    handles = ax.plot(dates, frame.to_numpy(), linewidth=1.2)
    _short_dates(ax, dates)
    ax.set(xlabel=date_label, ylabel=label)
    legend_above(ax, handles, list(frame.columns))
    return ax


def plot_quartiles(frame: pd.DataFrame, measure: str, ax: Any) -> Any:
    ax = axes_for(ax, (7.5, 3.8))
    dates = time_axis(frame.index)
    low, median, high = frame.quantile([0.25, 0.5, 0.75], axis=1).values
    handles = ax.plot(dates, median, linewidth=1.2)
    handles.append(ax.fill_between(dates, low, high, alpha=0.2, lw=0))
    _short_dates(ax, dates)
    ax.set(xlabel="End of the window", ylabel=f"Chosen {measure}")
    if measure == "penalty":
        ax.set_yscale("log")
    legend_above(ax, handles, ["Median equation", "Quartiles"])
    return ax


def _short_dates(ax: Any, dates: np.ndarray) -> None:
    """Ticks such as 2021, Apr and Jul, as whole dates run into each other."""
    if dates.dtype.kind == "M":
        formatter = import_extra("matplotlib.dates", "plot").ConciseDateFormatter
        ax.xaxis.set_major_formatter(formatter(ax.xaxis.get_major_locator()))


def time_axis(index: pd.Index) -> np.ndarray:
    """Dates or numbers for matplotlib, which would give every label of text a tick of its own."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif index.dtype.kind not in "iufM":
        dates = as_dates(index)
        index = pd.RangeIndex(len(index)) if dates is None else dates
    return index.to_numpy()
