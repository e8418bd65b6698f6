"""GAL and GWT files, and libpysal's objects. In all, a unit's neighbours are its sources."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.data.labels import match
from spillpanel.errors import SpillpanelError, counted, shown, warn
from spillpanel.io.cells import TextColumn
from spillpanel.io.decoding import as_utf8, load
from spillpanel.io.read_options import ReadOptions
from spillpanel.networks import builders

_Lines = list[tuple[int, list[str]]]


def pysal_parts(weights: Any) -> builders.Parts:
    if hasattr(weights, "adjacency") and hasattr(weights, "unique_ids"):
        edges = weights.adjacency.rename("weight").rename_axis(["target", "source"]).reset_index()
        # A graph marks an island by a link to itself that has no weight.
        edges = edges[(edges["weight"] != 0) | (edges["source"] != edges["target"])]
        ids = weights.unique_ids
        return builders.edge_parts(edges, "source", "target", "weight", None, True, ids)
    if hasattr(weights, "sparse") and hasattr(weights, "id_order"):
        return builders.matrix_parts(weights.sparse, weights.id_order, None)
    raise SpillpanelError(f"Pass a libpysal W or Graph, not {type(weights).__name__}.")


def read_neighbours(
    path: Path, is_gal: bool, weight: bool | None, encoding: str | None
) -> tuple[pd.DataFrame, pd.Series]:
    """The links of a GAL or GWT file, and the ids of all units that it names."""
    name = shown(path.name)
    text = as_utf8(load(path)[0], encoding, name).decode()
    lines = [(at, line.split()) for at, line in enumerate(text.split("\n"), 1) if line.strip()]
    count = _declared_count(lines[0][1] if lines else [], name)
    units, edges = (_read_gal if is_gal else _read_gwt)(lines[1:], name)
    spelled = pd.Series([*units, *edges["source"], *edges["target"]], dtype=object)
    ids = pd.Series(TextColumn("id", spelled, ReadOptions(name, id_columns=("id",))).convert())
    everyone = ids[: len(units)] if is_gal else ids.drop_duplicates()
    edges["source"], edges["target"] = np.split(ids.to_numpy()[len(units) :], 2)
    # A GWT file cannot list its islands, so it may name fewer units than it declares.
    if len(everyone) > count or (is_gal and len(everyone) < count):
        raise SpillpanelError(
            f"{name} declares {counted(count, 'unit')}, but lists {len(everyone):,}. Check that "
            "the file is whole."
        )
    if is_gal:
        _check_entries(everyone, pd.Index(edges["source"].unique()), name)
    elif weight is None:
        _doubt_distances(edges, name)
    return edges, everyone


def _declared_count(fields: list[str], name: str) -> int:
    flagged = fields[:1] == ["0"] or len(fields) >= 4  # some programs write another flag than 0
    count = fields[1:2] if flagged else fields
    if len(count) != 1 or not count[0].isdecimal():
        raise SpillpanelError(
            f"{name} starts with {shown(' '.join(fields)[:60])}. Its first line must give the "
            "number of units, as '49' or as '0 49 layer id_column'."
        )
    return int(count[0])


def _read_gal(lines: _Lines, name: str) -> tuple[list[str], pd.DataFrame]:
    units = []
    sources = []
    targets = []
    remaining = iter(lines)
    for line, fields in remaining:
        if len(fields) != 2 or not fields[1].isdecimal():
            raise SpillpanelError(
                f"Line {line:,} of {name} must give an id without spaces and its number of "
                f"neighbours, not {shown(' '.join(fields)[:60])}."
            )
        unit = fields[0]
        count = int(fields[1])
        neighbours: list[str] = []
        while len(neighbours) < count and (more := next(remaining, None)):
            neighbours += more[1]
        if len(neighbours) != count:
            raise SpillpanelError(
                f"Line {line:,} of {name} gives {shown(unit)} {counted(count, 'neighbour')}, but "
                "another number of ids follows. Correct the count or the list."
            )
        units.append(unit)
        sources += neighbours
        targets += [unit] * count
    return units, pd.DataFrame({"source": sources, "target": targets})


def _read_gwt(lines: _Lines, name: str) -> tuple[list[str], pd.DataFrame]:
    links = []
    for line, fields in lines:
        try:
            target, source, weight = fields
            links.append((source, target, float(weight)))
        except ValueError:
            raise SpillpanelError(
                f"Line {line:,} of {name} must give two ids and a weight with a decimal point, "
                f"not {shown(' '.join(fields)[:60])}."
            ) from None
    return [], pd.DataFrame(links, columns=["source", "target", "weight"])


def _check_entries(units: pd.Series, neighbours: pd.Index, name: str) -> None:
    if units.duplicated().any():
        raise SpillpanelError(
            f"{name} has two entries for {shown(units[units.duplicated()].iloc[0])}. Merge them."
        )
    strangers = neighbours[match(neighbours, pd.Index(units), "the neighbours", name) < 0]
    if len(strangers):
        raise SpillpanelError(
            f"{name} names {counted(len(strangers), 'neighbour')} without an entry, first "
            f"{shown(strangers[0])}. Check that entries and neighbours use the same ids."
        )


def _doubt_distances(edges: pd.DataFrame, name: str) -> None:
    totals = edges.groupby("target")["weight"].sum()
    if edges["weight"].nunique() > 1 and not np.allclose(totals, 1, atol=1e-3):
        warn(
            f"The third column of {name} is used as weights, but GeoDa often stores distances "
            "there, which would give far neighbours most weight. Confirm with weight=True, or "
            "pass weight=False for equal weights."
        )
