"""Links between units that lie near each other, found with a KD-tree."""

from collections import Counter
from collections.abc import Hashable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spillpanel.data.frames import as_frame, column, refuse_rows
from spillpanel.data.labels import encode_ids
from spillpanel.errors import (
    SpillpanelError,
    check_choice,
    check_count,
    counted,
    listed,
    shown,
    warn,
)
from spillpanel.networks.builders import Parts, encode_column, is_default
from spillpanel.networks.edges import build_links

MOST_LINKS = 50_000_000
_EARTH_RADIUS_KM = 6371.0088
_DEGREE_NAMES = frozenset({"lat", "latitude", "lon", "long", "lng", "longitude"})
# Distances that differ by less than this share are equal but for rounding.
_TIE = 1e-9


class Points(NamedTuple):
    """The sorted ids and a position for each, which is in kilometres if ``on_globe``."""

    ids: pd.Index
    positions: np.ndarray
    on_globe: bool


def read_points(
    table: Any, unit: Hashable | None, planar: tuple[Any, Any], degrees: tuple[Any, Any]
) -> Points:
    frame = as_frame(table, "coordinates")
    names, on_globe = _coordinate_columns(frame, unit, planar, degrees)
    if unit is None and is_default(frame.index):
        warn(
            "The coordinates' index holds row numbers, which are taken as the unit ids. If they "
            "are, name the index; if not, name the column of ids with unit=."
        )
    if unit is None:
        codes, ids = encode_ids(frame.index.to_flat_index().to_series(), "coordinates' index")
    else:
        codes, ids = encode_column(frame, unit, "unit column")
    values = np.column_stack([_numbers(frame, name) for name in names])
    points = np.empty((len(ids), 2))
    points[codes] = values
    moved = (points[codes] != values).any(axis=1)
    refuse_rows(moved, frame.index, "A unit has a second position", "Give each unit one.")
    if not on_globe:
        return Points(ids, points, on_globe=False)
    for at, limit in enumerate((90, 360)):
        problem = f"The column {shown(names[at])} lies beyond {limit} degrees"
        remedy = "Check that latitude= and longitude= are not swapped, and are in degrees."
        refuse_rows(np.abs(values[:, at]) > limit, frame.index, problem, remedy)
    north, east = np.radians(points.T)
    axes = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
    return Points(ids, _EARTH_RADIUS_KM * np.column_stack(axes), on_globe=True)


def near_links(
    located: Points, k: int | None, radius: float | None, decay: str | None, rate: float
) -> Parts:
    ids, points, on_globe = located
    check_choice("decay=", decay, [None, "power", "exponential"])
    for name, value in (("radius", 1.0 if radius is None else radius), ("rate", rate)):
        if not isinstance(value, Real) or not float(value) > 0:
            raise SpillpanelError(f"{name}= must be a number above 0, not {shown(value)}.")
    if decay is None and (rate != 1 or (k is None and radius is None)):
        raise SpillpanelError(
            "Say who is a neighbour, with k= for the nearest or radius= for a distance band. "
            "Weights that fall with distance need decay=, which rate= goes with."
        )
    reach = np.inf if radius is None else radius * (1 + _TIE)
    if on_globe and radius is not None:
        # The tree measures straight through the globe, so an arc becomes its chord.
        reach = 2 * _EARTH_RADIUS_KM * np.sin(min(reach / _EARTH_RADIUS_KM, np.pi) / 2)
    counts: Counter[str] = Counter()
    target, source = _within(points, reach) if k is None else _nearest(points, k, counts)
    distance = np.linalg.norm(points[target] - points[source], axis=1)
    target, source, distance = (part[distance <= reach] for part in (target, source, distance))
    if not len(target):
        band = f"{radius} km" if on_globe else radius
        raise SpillpanelError(f"No two units lie within radius={band}. Use a larger one, or k=.")
    if on_globe:
        distance = 2 * _EARTH_RADIUS_KM * np.arcsin(np.minimum(distance / _EARTH_RADIUS_KM / 2, 1))
    if decay == "power" and not distance.all():
        together = ids[np.unique(target[distance == 0])]
        raise SpillpanelError(
            f"{counted(len(together), 'unit')} share a position ({listed(together, 4)}), and "
            "decay='power' is infinite there. Move them apart, or use decay='exponential'."
        )
    weight = None
    if decay is not None:
        weight = distance ** -float(rate) if decay == "power" else np.exp(-rate * distance)
    links = build_links(target, source, weight, ids, ids, True, counts)
    return Parts([links], ids, ids, None, counts)


def check_neighbours(k: Any, units: int) -> int:
    if check_count("k", k) >= units:
        raise SpillpanelError(
            f"k={k} asks for more neighbours than the {counted(units - 1, 'other unit')}. Lower it."
        )
    return int(k)


def _within(points: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    from scipy.spatial import KDTree

    tree = KDTree(points)
    links = int(tree.count_neighbors(tree, reach)) - len(points)
    if links > MOST_LINKS:
        raise SpillpanelError(f"That would be {links:,} links. Limit them with k= or radius=.")
    first, second = tree.query_pairs(reach, output_type="ndarray").T
    return np.append(first, second), np.append(second, first)


def _nearest(points: np.ndarray, k: int, counts: Counter[str]) -> tuple[np.ndarray, np.ndarray]:
    from scipy.spatial import KDTree

    units = len(points)
    k = check_neighbours(k, units)
    distances, found = KDTree(points).query(points, k + 2)
    # Among units that share a position, a unit need not come first in its own list.
    others = np.argsort(found == np.arange(units)[:, None], axis=1, kind="stable")
    distances, found = (np.take_along_axis(part, others, 1) for part in (distances, found))
    tied = distances[:, k] <= distances[:, k - 1] * (1 + _TIE)
    counts["ties for the last neighbour, broken arbitrarily"] = int(tied.sum())
    return np.repeat(np.arange(units), k), found[:, :k].ravel()


def _coordinate_columns(
    frame: pd.DataFrame, unit: Hashable | None, planar: tuple[Any, Any], degrees: tuple[Any, Any]
) -> tuple[list[Any], bool]:
    given = [name is not None for name in (*planar, *degrees)]
    if given in ([True, True, False, False], [False, False, True, True]):
        return list(planar if given[0] else degrees), not given[0]
    names = [name for name in frame.columns if name != unit]
    if any(given) or len(names) != 2 or _DEGREE_NAMES & {str(name).lower() for name in names}:
        raise SpillpanelError(
            "Name the coordinates: x= and y= for a plane, or latitude= and longitude= for degrees "
            f"on the globe. The columns are {listed(names)}."
        )
    return names, False


def _numbers(frame: pd.DataFrame, name: Hashable) -> np.ndarray:
    values = pd.to_numeric(column(frame, name, "coordinate column"), errors="coerce")
    numbers = values.to_numpy(dtype=float, na_value=np.nan)
    problem = f"The coordinate {shown(name)} is missing, infinite or no number"
    refuse_rows(~np.isfinite(numbers), frame.index, problem, "Correct or drop those rows.")
    return numbers
