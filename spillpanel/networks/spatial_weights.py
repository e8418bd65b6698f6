"""The files of spatial weights, and libpysal's objects. A unit's neighbours are its sources."""

import re
import struct
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spillpanel.data.labels import match
from spillpanel.errors import SpillpanelError, counted, shown, warn
from spillpanel.io.cells import TextColumn, is_number
from spillpanel.io.decoding import as_utf8, load
from spillpanel.io.read_options import ReadOptions
from spillpanel.networks import builders

LAYOUTS = ("gal", "gwt", "kwt", "swm")
_Lines = list[tuple[int, list[str]]]
_COUNT = re.compile(r"[0-9]{1,18}")
_STARTS_WITH_COUNT = re.compile(rb"(\xef\xbb\xbf)?\s*[0-9]+[ \t]*[\r\n]")


class Neighbours(NamedTuple):
    """A file's links, the ``units`` that it names, and how many it has ``declared``."""

    edges: pd.DataFrame
    units: pd.Series
    declared: int
    names_id_column: bool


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
    path: Path, layout: str, weight: bool | None, encoding: str | None
) -> Neighbours:
    """A file in one of the `LAYOUTS`. KWT is GWT with kernel weights, a unit's own included."""
    name = shown(path.name)
    content = load(path)[0]
    if layout == "swm":
        found = _read_swm(content, name)
    else:
        found = _read_text(_lines(content, encoding, name), layout == "gal", name)
    if not len(found.edges):
        raise SpillpanelError(f"{name} lists no links. Check the export that wrote it.")
    if layout in ("gal", "swm"):
        _check_entries(found.units, pd.Index(found.edges["source"].unique()), name)
    elif layout == "gwt" and weight is None:
        _doubt_distances(found.edges, name)
    return found


def read_counted_matrix(path: Path, encoding: str | None) -> pd.DataFrame | None:
    """What Stata's ``spmatrix export`` writes: the count, then each target's id and row.

    None for any other file.
    """
    name = shown(path.name)
    content = load(path)[0]
    if not _STARTS_WITH_COUNT.match(content):
        return None
    (_, (declared,)), *rows = _lines(content, encoding, name)
    if not rows or not _COUNT.fullmatch(declared):
        return None
    count = int(declared)
    if len(rows[0][1]) != count + 1 or not is_number(rows[0][1][-1]):
        return None  # a table under a title that is a number
    if len(rows) != count:
        raise _miscounted(name, count, len(rows))
    weights = []
    for line, fields in rows:
        try:
            weights.append(np.array(fields[1:], dtype=float).reshape(count))
        except ValueError:
            raise SpillpanelError(
                f"Line {line:,} of {name} must give an id and {counted(count, 'weight')} with a "
                f"decimal point, not {shown(' '.join(fields)[:60])}."
            ) from None
    ids = pd.Index(_as_ids([fields[0] for _, fields in rows], name))
    return pd.DataFrame(np.array(weights), ids, ids)


def _lines(content: bytes, encoding: str | None, name: str) -> _Lines:
    text = as_utf8(content, encoding, name).decode()
    return [(at, line.split()) for at, line in enumerate(text.split("\n"), 1) if line.strip()]


def _as_ids(spelled: list[str], name: str) -> pd.Series:
    texts = pd.Series(spelled, dtype=object)
    return pd.Series(TextColumn("id", texts, ReadOptions(name, id_columns=("id",))).convert())


def _miscounted(name: str, declared: int, found: int) -> SpillpanelError:
    return SpillpanelError(
        f"{name} declares {counted(declared, 'unit')}, but lists {found:,}. Check that the file "
        "is whole."
    )


def _read_text(lines: _Lines, is_gal: bool, name: str) -> Neighbours:
    header = lines[0][1] if lines else []
    count = _declared_count(header, name)
    units, edges = (_read_gal if is_gal else _read_gwt)(lines[1:], name)
    ids = _as_ids([*units, *edges["source"], *edges["target"]], name)
    everyone = ids[: len(units)] if is_gal else ids.drop_duplicates()
    edges["source"], edges["target"] = np.split(ids.to_numpy()[len(units) :], 2)
    # A GWT file cannot list its islands, so it may name fewer units than it declares.
    if len(everyone) > count or (is_gal and len(everyone) < count):
        raise _miscounted(name, count, len(everyone))
    return Neighbours(edges, everyone, count, len(header) > 2 and header[-1].lower() != "unknown")


def _read_swm(content: bytes, name: str) -> Neighbours:
    """ArcGIS's binary file: a line of text, the count and a flag, then one record a target."""
    header, _, body = content.partition(b"\n")
    one_weight = b"FIXEDWEIGHTS@TRUE" in header.upper()
    units: list[int] = []
    sizes: list[int] = []
    sources: list[int] = []
    weights: list[float] = []
    damaged = SpillpanelError(f"{name} is cut short, or is no SWM file. Export it again.")
    try:
        count = struct.unpack_from("<2i", body)[0]
        at = 8
        while at < len(body):
            unit, size = struct.unpack_from("<2i", body, at)
            at += 8
            units.append(unit)
            sizes.append(size)
            if size:
                # The neighbours, their weights, and the sum of those.
                record = struct.Struct(f"<{size}i{1 if one_weight else size}d8x")
                values = record.unpack_from(body, at)
                at += record.size
                sources += values[:size]
                weights += values[size:] * (size if one_weight else 1)
    except struct.error:
        raise damaged from None
    if len(units) != count:
        raise _miscounted(name, count, len(units))
    edges = pd.DataFrame({"source": sources, "target": np.repeat(units, sizes), "weight": weights})
    return Neighbours(edges, pd.Series(units), count, not header.lower().startswith(b"unknown;"))


def _declared_count(fields: list[str], name: str) -> int:
    flagged = fields[:1] == ["0"] or len(fields) >= 4  # some programs write another flag than 0
    count = fields[1:2] if flagged else fields
    if len(count) != 1 or not _COUNT.fullmatch(count[0]):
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
        if len(fields) != 2 or not _COUNT.fullmatch(fields[1]):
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
