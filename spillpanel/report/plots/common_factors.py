"""Common factors over time, and the stability of their number."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.errors import import_extra
from spillpanel.report.plots.axes import axes_for, legend_above, literal, whole_number_ticks
from spillpanel.report.plots.connectedness import time_axis


def plot_factors(factors: pd.DataFrame, ax: Any) -> Any:
    """Several factors are standardized and stacked, since on one scale they hide each other."""
    count = factors.shape[1]
    ax = axes_for(ax, (8.0, max(3.2, 0.7 * count)))
    periods = time_axis(factors.index)
    values = factors.to_numpy()
    if count == 1:
        ax.plot(periods, values, linewidth=0.7)
        ax.set_ylabel(literal(factors.columns[0]))
    else:
        values = (values - values.mean(axis=0)) / values.std(axis=0)
        levels = -np.arange(count) * (np.diff(values).max() + 0.5)
        ax.plot(periods, values + levels, linewidth=0.7)
        ax.set_yticks(levels, [literal(name) for name in factors.columns])
        ax.set_ylabel("Standardized factors")
    ax.set_xlabel("Period" if factors.index.name is None else literal(factors.index.name))
    ax.margins(x=0)
    if periods.dtype.kind == "M":
        dates = import_extra("matplotlib.dates", "plot")
        locator = dates.AutoDateLocator(minticks=3, maxticks=8)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    return ax


def plot_stability(
    constants: np.ndarray, counts: np.ndarray, spans: Sequence[tuple[float, float, bool]], ax: Any
) -> Any:
    """``counts`` has a row for each subpanel, the whole panel last. A span ends with "chosen"."""
    ax = axes_for(ax)
    entries = {
        "Number of factors": ax.step(constants, counts[-1], where="mid", color="C0")[0],
        "Spread over subpanels": ax.plot(constants, counts.std(axis=0), "C3--", linewidth=1)[0],
    }
    for start, end, chosen in spans:
        patch = ax.axvspan(start, end, color="C2" if chosen else "0.5", alpha=0.2, linewidth=0)
        entries["Chosen interval" if chosen else "Other stable intervals"] = patch
    legend_above(ax, list(entries.values()), list(entries))
    whole_number_ticks(ax.yaxis)
    ax.set(xlabel="Constant of the penalty", ylabel="Factors", xlim=(0, constants[-1]))
    return ax
