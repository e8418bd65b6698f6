"""Eigenvalues in descending order, to judge the number of factors by."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from spillpanel.report.plots.axes import axes_for, legend_above, marker_style, whole_number_ticks


def plot_scree(spectra: Mapping[str, tuple[Sequence[float], int]], ax: Any) -> Any:
    """``spectra`` holds, by name, shares of variance and the number of factors taken."""
    ax = axes_for(ax)
    lines = []
    for at, (shares, count) in enumerate(spectra.values()):
        ranks = np.arange(1, len(shares) + 1)
        percents = 100 * np.asarray(shares)
        lines += ax.plot(ranks, percents, markerfacecolor="white", **marker_style(at))
        ax.plot(ranks[:count], percents[:count], linestyle="none", **marker_style(at))
    legend_above(ax, lines, list(spectra))
    whole_number_ticks(ax.xaxis)
    ax.set(xlabel="Component (filled: taken as a factor)", ylabel="Share of variance (%)")
    ax.set_ylim(bottom=0)
    return ax
