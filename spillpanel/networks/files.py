"""Tell what a network's file holds, and which of its columns play which part."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spillpanel.data.frames import column
from spillpanel.data.labels import is_among, match
from spillpanel.errors import SpillpanelError, check_choice, counted, listed, shown, warn
from spillpanel.io.decoding import as_path, format_suffix
from spillpanel.io.files import read_table
from spillpanel.io.margins import UNNAMED
from spillpanel.io.read_options import as_texts, refuse_given
from spillpanel.networks import builders
from spillpanel.networks.edges import read_ids
from spillpanel.networks.numbering import doubt_positions, in_order
from spillpanel.networks.roles import USUAL_NAMES, Roles, find_column
from spillpanel.networks.spatial_weights import LAYOUTS, read_counted_matrix, read_neighbours

# What libpysal calls a link's source and its target.
_PYSAL_ENDS = ("neighbor", "focal")
_FEW_LINKS = 20


class FileOptions(NamedTuple):
    """The arguments of `Network.read`. ``reading`` are those of `read_table`."""

    roles: Roles
    directed: bool | None
    layout: str | None
    ids: Any
    id_order: Any
    reading: dict[str, Any]


class _Content(NamedTuple):
    """``declared`` is the number of units, if the file gives it."""

    parts: builders.Parts
    declared: int | None = None


def file_parts(path: Any, given: FileOptions) -> builders.Parts:
    file = as_path(path)
    name = shown(file.name)
    suffix = format_suffix(file)[1:]
    if given.directed is not None:
        check_choice("directed=", given.directed, [True, False])
    if given.layout is not None:
        check_choice("layout=", given.layout, ["edges", "matrix", *LAYOUTS])
    layout = given.layout or suffix
    if layout in LAYOUTS:
        content = _neighbours(file, layout, given, name)
    else:
        content = _table(file, given, name)
    if given.id_order is not None and given.id_order is not False:
        refuse_given({"ids": given.ids}, "a file whose units id_order= lists")
        return in_order(content.parts, given.id_order, content.declared, name)
    return content.parts


def _neighbours(file: Path, layout: str, given: FileOptions, name: str) -> _Content:
    roles = given.roles
    unused = dict(given.reading)
    encoding = None if layout == "swm" else unused.pop("encoding", None)
    named = roles._replace(weight=None) if isinstance(roles.weight, bool) else roles
    refuse_given(named._asdict() | unused, f"the {layout.upper()} file {name}")
    found = read_neighbours(file, layout, roles.weight, encoding)
    weight = "weight" if layout != "gal" and roles.weight is not False else None
    everyone = list(found.units)
    if given.ids is not None:
        everyone += list(read_ids(given.ids, "ids", ordered=False))
    one_way = given.directed is not False
    parts = builders.edge_parts(found.edges, "source", "target", weight, None, one_way, everyone)
    if given.id_order is None and not found.names_id_column:
        doubt_positions(pd.Index(found.units), found.declared, name)
    return _Content(parts, found.declared)


def _table(file: Path, given: FileOptions, name: str) -> _Content:
    roles = given.roles
    options = dict(given.reading)
    if given.layout != "edges" and roles.source is None and roles.target is None:
        matrix = read_counted_matrix(file, options.get("encoding"))
        if matrix is not None:
            _refuse_edge_options(given)
            return _Content(builders.matrix_parts(matrix, None, None), len(matrix))
    ends = [*_candidates("source", roles.source), *_candidates("target", roles.target)]
    id_columns = [*ends, f"{UNNAMED}0", *as_texts(options.pop("id_columns", ()))]
    frame = read_table(file, id_columns=id_columns, **options)
    source = find_column(frame, "source", roles.source, name)
    target = find_column(frame, "target", roles.target, name)
    spelled = {str(label).casefold(): label for label in frame.columns}
    if source is None and target is None and spelled.keys() >= set(_PYSAL_ENDS):
        frame = read_table(file, id_columns=[*id_columns, *_PYSAL_ENDS], **options)
        source, target = (spelled[end] for end in _PYSAL_ENDS)
    if given.layout != "matrix" and source is not None and target is not None:
        return _Content(_edge_list(frame, source, target, given, name))
    from_r = given.layout is None and _has_default_columns(frame)
    if given.layout == "edges" or not (given.layout == "matrix" or from_r or _is_square(frame)):
        raise SpillpanelError(
            f"Cannot tell who influences whom in {name}, whose columns are "
            f"{listed(frame.columns)}. For an edge list, name two of them with source= and "
            "target=. A matrix needs the same ids in its first row and first column, or "
            "layout='matrix' if they are two groups."
        )
    if not _has_row_ids(frame) and frame.iloc[:, 0].dtype.kind == "f":
        frame = read_table(file, id_columns=str(frame.columns[0]), **options)
    _refuse_edge_options(given)
    if from_r and not _is_square(frame):
        frame = _labelled(frame)
        frame = frame.set_axis(frame.index, axis=1)
        if given.id_order is None and list(frame.index) == list(range(1, len(frame) + 1)):
            doubt_positions(frame.index, len(frame), name)
    return _Content(_matrix(frame, source, name), len(frame))


def _refuse_edge_options(given: FileOptions) -> None:
    unused = {"weight": given.roles.weight, "time": given.roles.time or None, "ids": given.ids}
    refuse_given({**unused, "directed": False if given.directed is False else None}, "a matrix")


def _candidates(role: str, given: Any) -> tuple[str, ...]:
    return USUAL_NAMES[role] if given is None or given is True else (str(given),)


def _edge_list(
    frame: pd.DataFrame, source: Any, target: Any, given: FileOptions, name: str
) -> builders.Parts:
    roles = given.roles
    directed = given.directed
    if source == target:
        raise SpillpanelError(f"source= and target= both name {shown(source)}. Name two columns.")
    rest = frame.drop(columns=[source, target])
    weight = find_column(frame if roles.weight else rest, "weight", roles.weight, name)
    rest = rest.drop(columns=[weight], errors="ignore")
    time = find_column(frame if roles.time else rest, "time", roles.time, name)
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
    if time is not None and frame[time].dtype.kind == "f" and (frame[time] % 1 == 0).all():
        frame = frame.astype({time: np.int64}) if frame[time].abs().max() < 2**53 else frame
    one_way = directed is not False
    parts = builders.edge_parts(frame, source, target, weight, time, one_way, given.ids)
    guessed = roles.source is None and roles.target is None and str(source).casefold() == "from"
    if guessed and one_way and weight is not None:
        _doubt_direction(frame, Roles(source, target, weight, time), name)
    if directed is None and _lists_pairs_once(frame[source], frame[target]):
        warn(
            f"In {name}, the two ids of every link are in the same order, as in a list of "
            "undirected pairs. Links are read as running one way, from source to target. "
            "Confirm with directed=True, or pass directed=False."
        )
    return parts


def _doubt_direction(frame: pd.DataFrame, roles: Roles, name: str) -> None:
    """spdep's ``listw2sn`` calls the target "from", and its weights usually sum to 1 by target."""
    weights = pd.to_numeric(frame[roles.weight]).astype(float)
    periods = [] if roles.time is None else [frame[roles.time]]

    def sums_to_one(end: Any) -> bool:
        totals = weights.groupby([frame[end], *periods], observed=True).sum()
        return np.allclose(totals[totals > 0], 1, atol=0.011)

    if (
        not weights.isin([0, 1]).all()
        and sums_to_one(roles.source)
        and not sums_to_one(roles.target)
    ):
        source = shown(roles.source)
        target = shown(roles.target)
        warn(
            f"In {name}, the weights sum to 1 by {source} and not by {target}, so the direction "
            f"may be reversed: in spdep, {source} is the unit that is influenced. Then pass "
            f"source={target}, target={source}. Otherwise confirm with source={source}."
        )


def _lists_pairs_once(sources: pd.Series, targets: pd.Series) -> bool:
    if len(sources) < _FEW_LINKS or sources.dtype != targets.dtype:
        return False
    try:
        ordered = (sources < targets).all() or (sources > targets).all()
    except TypeError:
        return False
    return bool(ordered and is_among(sources, targets).mean() > 0.25)  # two groups share no ids


def _has_row_ids(frame: pd.DataFrame) -> bool:
    """Whether the ids are in the index, where Parquet keeps them."""
    return not builders.is_default(frame.index) or frame.columns.equals(frame.index)


def _labelled(frame: pd.DataFrame) -> pd.DataFrame:
    return frame if _has_row_ids(frame) else frame.set_index(frame.columns[0])


def _has_default_columns(frame: pd.DataFrame) -> bool:
    """Whether n rows with ids have the columns V1 to Vn, as R writes a matrix without names."""
    return list(_labelled(frame).columns) == [f"V{at + 1}" for at in range(len(frame))]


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
