"""One coefficient under many estimators and covariances."""

from typing import Any

import numpy as np
import pandas as pd

from spillpanel.report.plots.axes import axes_for, legend_above, literal


def plot_sensitivity(frame: pd.DataFrame, term: str, alpha: float, ax: Any) -> Any:
    """An interval for each row, hollow if a check is flagged, with those checks on the right."""
    ax = axes_for(ax, (10.0, 1.4 + 0.32 * len(frame)))
    ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    at = np.arange(len(frame))
    clean = (frame["flagged"] == "").to_numpy()
    kinds = {"No flag": (clean, "C0", "C0"), "Flagged": (~clean, "C1", "white")}
    handles = {}
    for name, (chosen, colour, fill) in kinds.items():
        if chosen.any():
            rows = frame[chosen]
            margin = rows["conf_high"] - rows["estimate"]
            handles[name] = ax.errorbar(
                rows["estimate"], at[chosen], xerr=margin, fmt="o", color=colour, mfc=fill
            )
    ax.set_yticks(at, [literal(name) for name in frame.index])
    ax.set_ylim(len(frame) - 0.5, -0.5)
    flags = ax.secondary_yaxis("right")
    flags.set_ticks(at, [literal(words) for words in frame["flagged"]], fontsize="small")
    flags.tick_params(length=0)
    flags.spines["right"].set_visible(False)
    ax.set_xlabel(literal(f"{term}, with {100 * (1 - alpha):g}% intervals"))
    legend_above(ax, list(handles.values()), list(handles))
    return ax
