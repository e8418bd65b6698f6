"""The specification plot."""

from typing import Any

import numpy as np
import pandas as pd

from spillpanel.report.plots.axes import axes_for, legend_above, literal

_ROW_HEIGHT = 0.085


def plot_specifications(
    estimates: pd.DataFrame,
    choices: pd.DataFrame,
    shown: np.ndarray,
    term: str,
    alpha: float,
    ax: Any,
) -> Any:
    """``choices`` has a row for every cell; ``estimates`` has one for each that is ``shown``."""
    levels = [(name, value) for name in choices for value in choices[name].unique()]
    ax = axes_for(ax, (max(6.4, min(2.5 + 0.15 * len(choices), 20)), 3.2 + 0.22 * len(levels)))
    order = np.argsort(estimates["estimate"].to_numpy(), kind="stable")
    ranked = estimates.iloc[order]
    at = np.arange(len(order))
    # Cells without an estimate follow the others, so that their choices show too.
    cells = choices.iloc[np.append(np.flatnonzero(shown)[order], np.flatnonzero(~shown))]
    clear = (ranked["conf_low"] > 0) | (ranked["conf_high"] < 0)
    colours = np.where(clear, "C0", "0.55")
    warned = ranked["warnings"].notna().to_numpy()
    ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    ax.vlines(at, ranked["conf_low"], ranked["conf_high"], colors=colours, linewidth=1.2)
    faces = np.where(warned, "white", colours)
    ax.scatter(at, ranked["estimate"], s=24, c=faces, edgecolors=colours, zorder=3)
    # The choices share the axes, under the estimates, so that any ax= can hold both.
    low, high = ax.get_ylim()
    ticks = [tick for tick in ax.get_yticks() if low <= tick <= high]
    heights = low - (high - low) * _ROW_HEIGHT * np.arange(1, len(levels) + 1)
    colours = np.append(colours, ["C3"] * int((~shown).sum()))
    ax.axhline(low, color="black", linewidth=0.8)
    for height, (name, value) in zip(heights, levels, strict=True):
        used = np.flatnonzero(cells[name] == value)
        ax.axhline(height, color="0.92", linewidth=0.8, zorder=0)
        ax.scatter(used, [height] * len(used), s=16, c=colours[used], marker="s")
    texts = [f"{round(tick, 12) + 0.0:g}" for tick in ticks]
    ax.set_yticks([*ticks, *heights], texts + [literal(f"{name}: {v}") for name, v in levels])
    ax.set_ylim(heights[-1] - (high - low) * _ROW_HEIGHT, high)
    ax.set_xticks([])
    ax.set_xlim(-0.7, len(cells) - 0.3)
    ax.set_xlabel(f"{literal(term)}, with {100 * (1 - alpha):g}% intervals")
    keys = {
        "Excludes 0": (clear.any(), {"color": "C0"}),
        "Includes 0": (not clear.all(), {"color": "0.55"}),
        "Warned": (warned.any(), {"color": "0.3", "markerfacecolor": "white"}),
        "No estimate": (not shown.all(), {"color": "C3", "marker": "s"}),
    }
    styles = {key: {"marker": "o", **style} for key, (needed, style) in keys.items() if needed}
    handles = [ax.plot([], [], linestyle="", markersize=5, **style)[0] for style in styles.values()]
    legend_above(ax, handles, list(styles))
    return ax
