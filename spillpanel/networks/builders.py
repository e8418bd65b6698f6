"""From an edge list, a matrix, groups or a graph to the parts of a network."""

from collections import Counter
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from spillpanel.data.frames import as_frame, column
from spillpanel.data.labels import combine_codes, encode, encode_ids
from spillpanel.errors import SpillpanelError, check_choice, counted, shown, warn
from spillpanel.networks.edges import (
    build_links,
    doubt_spellings,
    extend,
    read_ids,
    read_weights,
    split_by_period,
)
from spillpanel.networks.links import Links


class Parts(NamedTuple):
    """The links of each period, and ``counts`` of what the rules changed."""

    links: list[Links]
    targets: pd.Index
    sources: pd.Index
    periods: pd.Index | None
    counts: Mapping[str, int]


def edge_parts(
    edges: Any,
    source: Hashable,
    target: Hashable,
    weight: Hashable | None,
    time: Hashable | None,
    directed: bool,
    ids: Any,
) -> Parts:
    frame = as_frame(edges, "edge list")
    if not len(frame):
        raise SpillpanelError("The edge list has no rows. Check the filter that produced it.")
    check_choice("directed=", directed, [True, False])
    if source is target or (isinstance(source, str) and source == target):
        raise SpillpanelError(f"source= and target= both name {shown(source)}. Name two columns.")
    source_codes, sources = encode_column(frame, source, "source column")
    target_codes, targets = encode_column(frame, target, "target column")
    doubt_spellings(targets, sources)
    if ids is not None or not directed:
        everyone = targets if ids is None else read_ids(ids, "ids", ordered=False)
        everyone, target_positions = extend(everyone, targets, "the targets")
        everyone, source_positions = extend(everyone, sources, "the sources")
        target_codes = target_positions.take(target_codes)
        source_codes = source_positions.take(source_codes)
        targets = sources = everyone
    weights = None
    if weight is not None:
        values = column(frame, weight, "weight column")
        weights = read_weights(values, f"weight column {shown(weight)}")
    periods, parts = _period_parts(frame, time)
    counts: Counter[str] = Counter()
    links = []
    for rows in parts:
        ends = target_codes[rows], source_codes[rows]
        own_weights = None if weights is None else weights[rows]
        links.append(build_links(*ends, own_weights, targets, sources, directed, counts))
    return Parts(links, targets, sources, periods, counts)


def matrix_parts(matrix: Any, ids: Any, source_ids: Any) -> Parts:
    if isinstance(matrix, pd.DataFrame):
        unlabelled = all(map(is_default, matrix.axes))
        if is_default(matrix.index) and not unlabelled:
            raise SpillpanelError(
                "The matrix's columns have ids, but its rows have none. Put the ids in the "
                "index; if the rows follow the columns' order, use set_axis(matrix.columns)."
            )
        if ids is not None and not unlabelled:
            raise SpillpanelError("The frame already carries its ids. Leave out ids=.")
        if not unlabelled:
            ids, source_ids = matrix.axes
    if ids is None:
        raise SpillpanelError(
            "The matrix has no ids, and networks are never matched to data by position. "
            "Pass ids= in the order of its rows, or a frame labelled with the ids."
        )
    targets = read_ids(ids, "matrix's row ids")
    sources = targets if source_ids is None else read_ids(source_ids, "matrix's column ids")
    try:
        entries = sparse.coo_array(matrix if sparse.issparse(matrix) else np.array(matrix, float))
    except (TypeError, ValueError) as error:
        raise SpillpanelError(
            f"The matrix must be a table of numbers, with its ids in the index ({error})."
        ) from None
    if entries.shape != (len(targets), len(sources)):
        raise SpillpanelError(
            f"The matrix has shape {entries.shape}, but there are {len(targets):,} ids for its "
            f"rows and {len(sources):,} for its columns. Give one id for each, with "
            "source_ids= if the columns are other units."
        )
    cells = pd.MultiIndex([targets, sources], [entries.row, entries.col], verify_integrity=False)
    weights = read_weights(pd.Series(entries.data, index=cells), "matrix's weight")
    counts: Counter[str] = Counter()
    links = build_links(entries.row, entries.col, weights, targets, sources, True, counts)
    return Parts([links], targets, sources, None, counts)


def group_parts(
    groups: Any,
    unit: Hashable | None,
    group: Hashable | list[Hashable] | None,
    time: Hashable | None,
) -> Parts:
    if isinstance(groups, Mapping | pd.Series):
        series = pd.Series(groups)
        if is_default(series.index) and isinstance(groups, pd.Series):
            warn(
                "The groups' index holds row numbers, which are taken as the unit ids. If they "
                "are, name the index; if not, index the Series by unit id."
            )
        if series.dtype == object and not series.map(pd.api.types.is_hashable).all():
            raise SpillpanelError(
                "Give each unit's one group, as in {'ann': 'A', 'bob': 'A'}, not lists."
            )
        frame = pd.DataFrame({"unit": series.index, "group": series.array})
        unit, group = frame.columns
    elif unit is None or group is None:
        raise SpillpanelError(
            "Give the groups as a Series or dict indexed by unit id, or as a frame with "
            "unit= and group= naming its columns."
        )
    else:
        frame = as_frame(groups, "groups")
    unit_codes, ids = encode_column(frame, unit, "unit column")
    names = group if isinstance(group, list) else [group]
    group_codes = combine_codes([encode(column(frame, n, "group column"))[0] for n in names])
    periods, parts = _period_parts(frame, time)
    links = []
    for rows in parts:
        units = unit_codes[rows]
        codes = group_codes[rows]
        membership = np.full(len(ids), -1)
        membership[units] = codes
        torn = np.unique(units[membership[units] != codes])
        if len(torn):
            raise SpillpanelError(
                f"The group differs between rows for {counted(len(torn), 'unit')}, first "
                f"{shown(ids[torn[0]])}. Give each unit one group, or pass time= if groups "
                "change by period."
            )
        grouped = np.flatnonzero(membership >= 0)
        if not len(grouped):
            raise SpillpanelError("Every unit's group is missing. Check the group column.")
        links.append(Links.from_groups(grouped, membership[grouped], len(ids)))
    return Parts(links, ids, ids, periods, {})


def networkx_parts(graph: Any, weight: str | None) -> Parts:
    if not hasattr(graph, "is_multigraph"):
        raise SpillpanelError(f"Pass a networkx graph, not {type(graph).__name__}.")
    triples = list(graph.edges(data=weight or "weight", default=None))
    edges = pd.DataFrame(triples, columns=["source", "target", "weight"])
    lacking = np.array([value is None for _, _, value in triples], dtype=bool)
    if weight is None or (weight == "weight" and edges["weight"].isna().all()):
        edges["weight"] = 1.0
    elif lacking.any() and not lacking.all():
        edges["weight"] = edges["weight"].mask(lacking, 1.0)
        warn(
            f"{lacking.sum():,} of the graph's {len(edges):,} edges have no {shown(weight)}, and "
            "count as 1, as in networkx. Give every edge a weight, or pass weight=None."
        )
    return edge_parts(edges, "source", "target", "weight", None, graph.is_directed(), list(graph))


def is_default(axis: pd.Index) -> bool:
    """Whether an axis only counts its entries, as pandas does where nobody gave labels."""
    return isinstance(axis, pd.RangeIndex) and (axis.start, axis.step, axis.name) == (0, 1, None)


def encode_column(frame: pd.DataFrame, name: Hashable, role: str) -> tuple[np.ndarray, pd.Index]:
    return encode_ids(column(frame, name, role), f"{role} {shown(name)}")


def _period_parts(frame: pd.DataFrame, time: Hashable | None) -> tuple[pd.Index | None, list[Any]]:
    if time is None:
        return None, [slice(None)]
    codes, periods = encode_column(frame, time, "time column")
    return periods, split_by_period(codes)
