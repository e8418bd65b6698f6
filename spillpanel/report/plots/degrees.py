"""How many links a network's units have."""

from typing import Any

import numpy as np

from spillpanel.errors import SpillpanelError, check_choice
from spillpanel.networks.network import Network
from spillpanel.report.plots.axes import axes_for, literal, whole_number_ticks
from spillpanel.report.plots.network_parts import check_network, degrees, find_period

_MOST_BARS = 60


def plot_degrees(
    network: Network,
    direction: str = "in",
    *,
    period: Any = None,
    log: bool = False,
    ax: Any = None,
) -> Any:
    """Draw how many units have each number of links, and return the axes.

    Parameters
    ----------
    network : Network
        The network to draw.
    direction : {"in", "out"}
        Count each target's sources, or each source's targets.
    period : int, str or date, optional
        One period of a changing network. By default all periods are pooled.
    log : bool
        Show the share of units with at least each degree, on logarithmic axes.
    ax : matplotlib Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import spillpanel as spp
    >>> border = spp.datasets.load("columbus").networks["border"]
    >>> ax = spp.plot_degrees(border)
    """
    check_network(network)
    check_choice("direction=", direction, ["in", "out"])
    check_choice("log=", log, [True, False])
    chosen = network._links if period is None else [network._links[find_period(network, period)]]
    parts = [degrees(links if direction == "in" else links.transposed()) for links in chosen]
    values = np.concatenate(parts)
    side = "Targets" if direction == "in" else "Sources"
    if log and not values.any():
        raise SpillpanelError("No unit has a link, so there is no logarithm. Pass log=False.")
    ax = axes_for(ax)
    counts = np.bincount(values)
    if log:
        seen = np.flatnonzero(counts[1:]) + 1
        at_least = np.cumsum(counts[::-1])[::-1] / len(values)
        ax.loglog(seen, at_least[seen], "o", markersize=4)
        ax.set_ylabel(f"Share of {side.lower()} with at least this degree")
    else:
        width = -(-len(counts) // _MOST_BARS)
        starts = np.arange(0, len(counts), width)
        heights = np.add.reduceat(counts, starts) / len(chosen)
        ax.bar(starts + (width - 1) / 2, heights, 0.9 * width)
        ax.set_ylabel(side if len(chosen) == 1 else f"{side}, mean of {len(chosen):,} periods")
        whole_number_ticks(ax.xaxis)
        whole_number_ticks(ax.yaxis)
    meaning = "sources of a target" if direction == "in" else "targets of a source"
    ax.set_xlabel(f"{direction.capitalize()}-degree: {meaning}")
    facts = f"mean {values.mean():,.1f}, largest {values.max():,}, "
    facts += f"{counts[0] / len(values):.1%} with none"
    title = facts.capitalize() if period is None else f"Period {literal(period)}: {facts}"
    ax.set_title(title, loc="left", fontsize="medium")
    return ax
