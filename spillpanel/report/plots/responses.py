"""Impulse responses with their bands."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from spillpanel.report.plots.axes import axes_for, literal

_MOST_MARKERS = 25


def plot_responses(
    names: Sequence[Any],
    values: np.ndarray,
    lows: np.ndarray,
    highs: np.ndarray,
    label: str,
    ax: Any,
) -> Any:
    """A line for each column of ``values``, whose rows are the horizons."""
    ax = axes_for(ax)
    horizons = np.arange(len(values))
    marker = "o" if len(horizons) <= _MOST_MARKERS else None
    ax.axhline(0, color="0.6", linewidth=0.8)
    lines = []
    for path, low, high in zip(values.T, lows.T, highs.T, strict=True):
        lines += ax.plot(horizons, path, marker=marker, markersize=3.5)
        colour = lines[-1].get_color()
        ax.fill_between(horizons, low, high, color=colour, alpha=0.2, lw=0)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="Periods after the shock", ylabel=label)
    ax.legend(lines, [literal(name) for name in names], frameon=False)
    return ax
