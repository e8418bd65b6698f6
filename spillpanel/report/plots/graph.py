"""A picture of a network."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spillpanel.data.labels import match
from spillpanel.errors import (
    SpillpanelError,
    check_choice,
    check_count,
    counted,
    import_extra,
    listed,
    warn,
)
from spillpanel.networks.links import Links
from spillpanel.networks.network import Network
from spillpanel.report.plots.axes import axes_for, legend_above, literal, marker_style
from spillpanel.report.plots.graph_layout import force_layout, sample_nodes, two_columns
from spillpanel.report.plots.network_parts import Nodes, check_network, find_nodes, find_period

_MOST_LABELS = 50
_MOST_GROUPS_NAMED = 20
_DISTINCT_STYLES = 70
_MOST_ARROWS = 1000
_MOST_LINES = 500_000


def plot_network(
    network: Network,
    groups: Any = None,
    *,
    period: Any = None,
    bipartite: bool | None = None,
    positions: Any = None,
    labels: bool | None = None,
    max_units: int = 400,
    seed: int | None = 0,
    ax: Any = None,
) -> Any:
    """Draw the units and their links, and return the axes.

    Parameters
    ----------
    network : Network
        The network to draw.
    groups : Series or dict, optional
        Each unit's group, by id, for its colour.
    period : int, str or date, optional
        The period of a changing network; the last by default.
    bipartite : bool, optional
        Set sources and targets in two columns. By default, if no id is both.
    positions : DataFrame or dict, optional
        Each unit's two coordinates, by id, in place of a computed layout.
    labels : bool, optional
        Write the ids. By default, for up to 50 units.
    max_units : int
        Of a larger network a part is drawn, with a warning.
    seed : int
        For that part, and for the layout.
    ax : matplotlib Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.

    Notes
    -----
    Up to 20 groups get a legend.

    Examples
    --------
    >>> import spillpanel as spp
    >>> border = spp.datasets.load("columbus").networks["border"]
    >>> ax = spp.plot_network(border, seed=1)
    """
    check_network(network)
    check_choice("bipartite=", bipartite, [None, True, False])
    check_choice("labels=", labels, [None, True, False])
    rng = np.random.default_rng(seed if seed is None else check_count("seed", seed, 0))
    at = -1 if period is None else find_period(network, period)
    nodes = find_nodes(network, bipartite)
    links = network._links[at].placed(nodes.targets, nodes.sources, (len(nodes.ids),) * 2)
    kept = sample_nodes(links, nodes, check_count("max_units", max_units, 2), rng)
    ids = nodes.ids[kept]
    weights = _weights_among(links, kept)
    is_source = kept >= len(nodes.targets)
    columns = nodes.two_sided and bipartite is not False and positions is None
    codes, names = _read_groups(groups, ids)
    if positions is not None:
        points = _read_positions(positions, ids)
    else:
        points = two_columns(weights, is_source, codes) if columns else force_layout(weights, rng)

    ax = axes_for(ax, (6.4, 6.4))
    _draw_links(ax, points, weights, arrows=not columns)
    _draw_nodes(ax, points, codes, names)
    if labels or (labels is None and len(ids) <= _MOST_LABELS):
        _draw_labels(ax, points, ids, is_source & columns)
    notes = [] if network._periods is None else [f"Period {literal(network._periods[at])}"]
    notes += _sampling_notes(len(kept), nodes)
    _finish(ax, ". ".join(notes), is_source if columns else None)
    return ax


def _weights_among(links: Links, kept: np.ndarray) -> sparse.coo_array:
    places = np.full(links.shape[0], -1)
    places[kept] = np.arange(len(kept))
    among = links.placed(places, places, (len(kept),) * 2)
    count = np.nan_to_num(among.degree(), nan=len(kept)).sum()
    if count > _MOST_LINES:
        raise SpillpanelError(
            f"These {len(kept):,} units have up to {count:,.0f} links, too many to draw. Lower "
            "max_units=, or use plot_degrees()."
        )
    return among.minus_diagonal(among.diagonal()).matrix().tocoo()


def _sampling_notes(shown: int, nodes: Nodes) -> list[str]:
    if shown == len(nodes.ids):
        return []
    part = f"{shown:,} of {len(nodes.ids):,} units"
    warn(
        f"The plot shows {part}, gathered along links from a random start, and only the links "
        "among them. Raise max_units= for more, or change seed= for another part."
    )
    return [f"A part of the network: {part}"]


def _rows_for(ids: pd.Index, known: pd.Index, role: str) -> np.ndarray:
    if known.has_duplicates:
        raise SpillpanelError(
            f"{role} repeats {counted(int(known.duplicated().sum()), 'id')}, such as "
            f"{listed(known[known.duplicated()][:1])}. Give each unit one entry."
        )
    codes, distinct = pd.factorize(ids)
    return match(distinct, known, "the network", role)[codes]


def _read_groups(groups: Any, ids: pd.Index) -> tuple[np.ndarray, list[Any]]:
    """Each node's code, which is -1 for a node with no group, and the groups' names."""
    if groups is None:
        return np.zeros(len(ids), dtype=np.intp), []
    if not isinstance(groups, Mapping | pd.Series):
        raise SpillpanelError(
            f"groups= must be a Series or dict indexed by unit id, not a {type(groups).__name__}."
        )
    series = pd.Series(groups)
    rows = _rows_for(ids, series.index, "groups=")
    codes = np.full(len(ids), -1)
    found = pd.Categorical(series.iloc[rows[rows >= 0]]).remove_unused_categories()
    codes[rows >= 0] = found.codes
    if not len(found.categories):
        raise SpillpanelError(
            f"groups= has no group for any unit drawn: its ids are like {listed(series.index[:3])} "
            f"and the network's like {listed(ids[:3])}. Index it by unit id."
        )
    return codes, list(found.categories)


def _read_positions(positions: Any, ids: pd.Index) -> np.ndarray:
    advice = "Give positions= as a frame of two number columns, or a dict of pairs, by unit id."
    try:
        if isinstance(positions, Mapping):
            positions = pd.DataFrame(list(positions.values()), index=list(positions))
        points = positions.to_numpy(dtype=float).reshape(len(positions), 2)
    except (AttributeError, TypeError, ValueError):
        raise SpillpanelError(advice) from None
    points = np.vstack([points, [np.nan, np.nan]])[_rows_for(ids, positions.index, "positions=")]
    lacking = ids[~np.isfinite(points).all(axis=1)]
    if len(lacking):
        raise SpillpanelError(
            f"There is no position for {counted(len(lacking), 'unit')}: {listed(lacking)}. {advice}"
        )
    return points


def _draw_links(ax: Any, points: np.ndarray, weights: sparse.coo_array, arrows: bool) -> None:
    """One line for each linked pair, and an arrowhead on a link that runs one way."""
    if not weights.nnz:
        return
    pairs = sparse.triu(weights.tocsr().maximum(weights.T.tocsr())).tocoo()
    share = pairs.data / pairs.data.max()
    style = {"color": "0.35", "alpha": float(np.clip(16 / np.sqrt(pairs.nnz), 0.1, 0.7))}
    segments = np.stack([points[pairs.col], points[pairs.row]], axis=1)
    widths = 0.8 if share.min() == 1 else 0.3 + 1.7 * share
    lines = import_extra("matplotlib.collections", "plot").LineCollection
    ax.add_collection(lines(segments, linewidths=widths, zorder=1, **style))
    linked = (weights.tocsr() > 0).astype(float)
    target, source = ((linked - linked.T) > 0).nonzero()
    if arrows and 0 < len(target) <= _MOST_ARROWS:
        along = points[target] - points[source]
        along /= np.maximum(np.hypot(*along.T), 1e-300)[:, None]
        places = 0.3 * points[source] + 0.7 * points[target]
        size = {"units": "inches", "scale": 12, "width": 0.015, "headwidth": 4, "headlength": 5.5}
        ax.quiver(*places.T, *along.T, angles="xy", pivot="mid", zorder=1, **size, **style)


def _draw_nodes(ax: Any, points: np.ndarray, codes: np.ndarray, names: list[Any]) -> None:
    size = float(np.clip(5000 / len(points), 5, 70))
    handles = []
    styles = np.where(codes < 0, -1, codes % _DISTINCT_STYLES)
    for code in np.unique(styles):
        style = {"color": "0.75", "marker": "o"} if code < 0 else marker_style(code)
        members = points[styles == code]
        handles.append(ax.scatter(*members.T, s=size, linewidths=0, zorder=2, **style))
    if 0 < len(names) <= _MOST_GROUPS_NAMED:
        legend_above(ax, handles, ["no group", *names][-len(handles) :])
        for handle in ax.get_legend().legend_handles:
            handle.set_sizes([40])


def _draw_labels(ax: Any, points: np.ndarray, ids: pd.Index, on_left: np.ndarray) -> None:
    for point, name, left in zip(points, ids, on_left, strict=True):
        place = {"xytext": (-6 if left else 6, 0), "ha": "right" if left else "left"}
        ax.annotate(
            literal(name), point, textcoords="offset points", va="center", fontsize=8, **place
        )


def _finish(ax: Any, note: str, is_source: np.ndarray | None) -> None:
    ax.spines[:].set_visible(False)
    ax.set(xticks=[], yticks=[], xlabel=note)
    ax.tick_params(length=0)
    if is_source is None:
        ax.set_aspect("equal", adjustable="datalim")
        return
    sides = counted(int(is_source.sum()), "source"), counted(int((~is_source).sum()), "target")
    ax.set_xticks([0, 1], sides)
    ax.set_xlim(-0.2, 1.2)
