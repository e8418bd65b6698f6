"""Tell what a network's file holds, and which of its columns play which part."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spillpanel.data.frames import column
from spillpanel.data.labels import match
from spillpanel.errors import SpillpanelError, check_choice, counted, listed, shown, warn
from spillpanel.io.decoding import as_path, format_suffix
from spillpanel.io.files import read_table
from spillpanel.io.margins import UNNAMED
from spillpanel.io.read_options import as_texts, refuse_given
from spillpanel.networks import builders
from spillpanel.networks.spatial_weights import read_neighbours

_USUAL_NAMES = {
    "source": ("source", "from"),
    "target": ("target", "to"),
    "weight": ("weight", "weights"),
    "time": ("time", "period", "year", "quarter", "month", "date"),
}
_FEW_LINKS = 20


class Roles(NamedTuple):
    """The column for each part. None or True finds it by its usual name, and False ignores it."""

    source: Any
    target: Any
    weight: Any
    time: Any


def file_parts(
    path: Any,
    roles: Roles,
    directed: bool | None,
    layout: str | None,
    ids: Any,
    options: dict[str, Any],
) -> builders.Parts:
    file = as_path(path)
    name = shown(file.name)
    suffix = format_suffix(file)
    if directed is not None:
        check_choice("directed=", directed, [True, False])
    if layout is None and suffix in (".gal", ".gwt"):
        layout = suffix[1:]
    if layout is not None:
        check_choice("layout=", layout, ["edges", "matrix", "gal", "gwt"])
    if layout in ("gal", "gwt"):
        encoding = options.pop("encoding", None)
        named = roles._replace(weight=None) if isinstance(roles.weight, bool) else roles
        refuse_given(named._asdict() | options, f"the {layout.upper()} file {name}")
        edges, units = read_neighbours(file, layout == "gal", roles.weight, encoding)
        weight = "weight" if layout == "gwt" and roles.weight is not False else None
        everyone = units if ids is None else [*units, *ids]
        one_way = directed is not False
        return builders.edge_parts(edges, "source", "target", weight, None, one_way, everyone)
    ends = [*_candidates("source", roles.source), *_candidates("target", roles.target)]
    id_columns = [*ends, f"{UNNAMED}0", *as_texts(options.pop("id_columns", ()))]
    frame = read_table(file, id_columns=id_columns, **options)
    source = _find(frame, "source", roles.source, name)
    target = _find(frame, "target", roles.target, name)
    if layout != "matrix" and source is not None and target is not None:
        return _edge_list(frame, roles._replace(source=source, target=target), directed, ids, name)
    if layout == "edges" or not (layout == "matrix" or _is_square(frame)):
        raise SpillpanelError(
            f"Cannot tell who influences whom in {name}, whose columns are "
            f"{listed(frame.columns)}. For an edge list, name two of them with source= and "
            "target=. A matrix needs the same ids in its first row and first column, or "
            "layout='matrix' if they are two groups."
        )
    if not _has_row_ids(frame) and frame.iloc[:, 0].dtype.kind == "f":
        frame = read_table(file, id_columns=str(frame.columns[0]), **options)
    unused = {"weight": roles.weight, "time": roles.time or None, "ids": ids}
    refuse_given({**unused, "directed": False if directed is False else None}, "a matrix")
    return _matrix(frame, source, name)


def _candidates(role: str, given: Any) -> tuple[str, ...]:
    return _USUAL_NAMES[role] if given is None or given is True else (str(given),)


def _find(frame: pd.DataFrame, role: str, given: Any, name: str) -> Any:
    """The column that the user gave for ``role``, or else the one with a usual name."""
    if given is False:
        return None
    if given is not None and given is not True:
        return column(frame, given, f"{role} column").name
    found = [label for label in frame.columns if str(label).casefold() in _USUAL_NAMES[role]]
    if len(found) > 1 or (given and not found):
        raise SpillpanelError(
            f"In {name}, any of {listed(found or frame.columns)} could be the {role} column. "
            f"Name one with {role}=."
        )
    return found[0] if found else None


def _edge_list(
    frame: pd.DataFrame, roles: Roles, directed: bool | None, ids: Any, name: str
) -> builders.Parts:
    source = roles.source
    target = roles.target
    rest = frame.drop(columns=[source, target])
    weight = _find(frame if roles.weight else rest, "weight", roles.weight, name)
    rest = rest.drop(columns=[weight], errors="ignore")
    time = _find(frame if roles.time else rest, "time", roles.time, name)
    unused = [
        label
        for label, values in rest.items()
        if label != time and not str(label).startswith(UNNAMED) and values.nunique() > 1
    ]
    if unused and time is None and roles.time is None:
        repeats = int(frame.duplicated([source, target]).sum())
        if repeats:
            raise SpillpanelError(
                f"{name} repeats {counted(repeats, 'link')}, and one of its other columns "
                f"({listed(unused)}) may hold periods. Name it with time=, or pass time=False "
                "to merge the repeats."
            )
    numeric = [label for label in unused if column(frame, label).dtype.kind in "iuf"]
    if numeric and weight is None and roles.weight is None:
        warn(
            f"All links of {name} get the same weight, although it has numbers in "
            f"{listed(numeric)}. Name a column with weight=, or confirm with weight=False."
        )
    if {frame[source].dtype.kind, frame[target].dtype.kind} == {"i", "O"}:
        # Such ids are text of which one column happens to hold only digits.
        digits = source if frame[source].dtype.kind == "i" else target
        frame = frame.astype({digits: str})
    parts = builders.edge_parts(frame, source, target, weight, time, directed is not False, ids)
    if directed is None and _lists_pairs_once(frame[source], frame[target]):
        warn(
            f"In {name}, the two ids of every link are in the same order, as in a list of "
            "undirected pairs. Links are read as running one way, from source to target. "
            "Confirm with directed=True, or pass directed=False."
        )
    return parts


def _lists_pairs_once(sources: pd.Series, targets: pd.Series) -> bool:
    if len(sources) < _FEW_LINKS or sources.dtype != targets.dtype:
        return False
    try:
        ordered = (sources < targets).all() or (sources > targets).all()
    except TypeError:
        return False
    return bool(ordered and sources.isin(targets).mean() > 0.25)  # two groups share no ids


def _has_row_ids(frame: pd.DataFrame) -> bool:
    """Whether the ids are in the index, where Parquet keeps them."""
    return not builders.is_default(frame.index) or frame.columns.equals(frame.index)


def _labelled(frame: pd.DataFrame) -> pd.DataFrame:
    return frame if _has_row_ids(frame) else frame.set_index(frame.columns[0])


def _is_square(frame: pd.DataFrame) -> bool:
    if len(frame) not in (frame.shape[1], frame.shape[1] - 1):
        return False
    rows, columns = _labelled(frame).axes
    if len(rows) != len(columns) or not rows.is_unique:
        return False
    return bool((match(columns, rows, "the first row", "the first column") >= 0).all())


def _matrix(frame: pd.DataFrame, source: Any, name: str) -> builders.Parts:
    matrix = _labelled(frame)
    if _is_square(frame):
        same = match(matrix.columns, matrix.index, "the first row", "the first column")
        matrix = matrix.set_axis(matrix.index[same], axis=1)
    for label, values in matrix.items():
        if values.dtype.kind not in "iufb":
            text = values[pd.to_numeric(values, errors="coerce").isna() & values.notna()]
            raise SpillpanelError(
                f"Column {shown(label)} of the matrix in {name} holds text ({listed(text, 1)}). "
                "Give numbers, with 0 for no link, or list such text in na_values=."
            )
    weights = matrix.to_numpy(dtype=float, na_value=np.nan)
    rows, columns = np.nonzero(np.isnan(weights))
    empty = int((matrix.index.astype(object)[rows] != matrix.columns.astype(object)[columns]).sum())
    if empty:
        warn(f"The matrix in {name} has {counted(empty, 'empty cell')}, read as no link.")
    weights = np.where(np.isnan(weights), 0.0, weights)
    if source is not None and source == matrix.index.name:
        return builders.matrix_parts(weights.T, matrix.columns, matrix.index)
    return builders.matrix_parts(weights, matrix.index, matrix.columns)
