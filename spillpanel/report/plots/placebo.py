"""The placebo's draws, and the real value among them."""

from typing import Any

import numpy as np

from spillpanel.errors import counted
from spillpanel.report.plots.axes import axes_for, legend_above, literal, whole_number_ticks


def plot_placebo(drawn: np.ndarray, real: float, pvalue: float, label: str, ax: Any) -> Any:
    ax = axes_for(ax)
    # Bins stay visible when the real value lies far from the draws.
    span = np.ptp(np.append(drawn, real)) or 1.0
    width = max(np.ptp(drawn) / np.clip(np.sqrt(len(drawn)), 5, 40) * 1.001, span / 150)
    edges = drawn.min() + width * np.arange(np.ptp(drawn) // width + 2)
    bars = ax.hist(drawn, edges, color="0.65", edgecolor="white", linewidth=0.3)[2]
    line = ax.axvline(real, color="C3", linewidth=2)
    real_name = f"Real network: {real:.3g} (p = {pvalue:.3g})"
    legend_above(ax, [bars[0], line], [counted(len(drawn), "relabelled network"), real_name])
    whole_number_ticks(ax.yaxis)
    ax.set(xlabel=literal(label), ylabel="Draws")
    return ax
