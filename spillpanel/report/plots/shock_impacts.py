"""What demand and supply shocks do to price and quantity, by group."""

from typing import Any

import numpy as np
import pandas as pd

from spillpanel.errors import SpillpanelError, import_extra
from spillpanel.report.plots.axes import axes_for, legend_above, literal, marker_style

_MOST_LABELS = 12


def plot_impacts(frame: pd.DataFrame, response: str | None, alpha: float, ax: Any) -> Any:
    """``frame`` is indexed by a group's keys, the shock and the response; NaN where one failed."""
    if response is not None:
        return _plot_response(frame, response, alpha, axes_for(ax, (7.0, 3.6)))
    if ax is not None:
        raise SpillpanelError("One ax= holds one response. Pass response= with it.")
    pyplot = import_extra("matplotlib.pyplot", "plot")
    _, axes = pyplot.subplots(2, sharex=True, figsize=(7.0, 6.0), layout="constrained")
    for name, own in zip(frame.index.unique(-1), axes, strict=True):
        own.spines[["top", "right"]].set_visible(False)
        _plot_response(frame, name, alpha, own).label_outer()
    axes[1].get_legend().remove()
    return axes


def _plot_response(frame: pd.DataFrame, response: str, alpha: float, ax: Any) -> Any:
    ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    entries = {}
    for place, shock in enumerate(["demand", "supply"]):
        rows = frame.xs(response, level=-1).xs(shock, level=-1)
        at = np.arange(len(rows))
        margins = rows["conf_high"] - rows["estimate"]
        style = {**marker_style(place), "markersize": 4, "linestyle": "", "elinewidth": 0.8}
        entries[f"{shock.title()} shock"] = ax.errorbar(
            at + 0.2 * place - 0.1, rows["estimate"], margins, **style
        )
    if len(failed := at[rows["estimate"].isna()]):
        entries["No estimate"] = ax.plot(failed, 0 * failed, "x", color="C3")[0]
    step = -(-len(rows) // _MOST_LABELS)
    labels = ["\n".join(map(str, key)) if isinstance(key, tuple) else key for key in rows.index]
    ax.set_xticks(at[::step], [literal(label) for label in labels[::step]])
    if len(labels[::step]) * max(len(line) for key in labels for line in str(key).split("\n")) > 70:
        ax.tick_params("x", labelrotation=90)
    ax.set_xlim(-0.5, len(rows) - 0.5)
    ax.set_xlabel(literal(", ".join(map(str, rows.index.names))))
    ax.set_ylabel(
        f"Response of {literal(response)} to one standard\n"
        f"deviation, with {100 * (1 - alpha):g}% intervals"
    )
    legend_above(ax, list(entries.values()), list(entries))
    return ax
