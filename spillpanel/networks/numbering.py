"""Networks whose units are numbered by position, as R's spdep and libpysal write them."""

from typing import Any

import numpy as np
import pandas as pd

from spillpanel.errors import SpillpanelError, counted, listed, warn
from spillpanel.networks.builders import Parts
from spillpanel.networks.edges import read_ids

# A list of links leaves out the isolates, so some positions may be lacking.
_LEAST_SHARE = 0.6


def looks_numbered(ids: pd.Index, count: int) -> bool:
    """Whether distinct ``ids`` are most of 0 to ``count`` - 1, or of 1 to ``count``."""
    return _LEAST_SHARE * count <= len(ids) <= count and bool(_starts(_numbers(ids), count))


def doubt_positions(ids: pd.Index, count: int, name: str) -> None:
    """For a file that does not say where its ids come from."""
    if looks_numbered(ids, count):
        warn(
            f"{name} numbers its {counted(count, 'unit')} consecutively and names no id column, so "
            "the numbers may be positions, as spdep and libpysal write them. They are read as ids. "
            "Pass the units' ids in the file's order as id_order=, or confirm with id_order=False."
        )


def in_order(parts: Parts, id_order: Any, declared: int | None, name: str) -> Parts:
    """The same links, with the id in ``id_order`` for each position."""
    ids = read_ids(id_order, "ids of id_order=")
    if declared not in (None, len(ids)):
        raise SpillpanelError(
            f"{name} has {declared:,} units, and id_order= lists {len(ids):,}. List each once."
        )
    targets = _numbers(parts.targets)
    sources = _numbers(parts.sources)
    starts = _starts(np.append(targets, sources), len(ids))
    if not starts:
        raise SpillpanelError(
            f"The units of {name} ({listed(parts.targets, 3)}) are no positions among the "
            f"{counted(len(ids), 'id')} of id_order=. List every unit, or leave id_order= out."
        )
    if len(starts) > 1:
        raise SpillpanelError(
            f"{name} names neither unit 0 nor unit {len(ids)}, so it may count from 0 or from 1. "
            "Add a link of weight 0 from the one that it lacks to itself."
        )
    rows, columns = ((numbers - starts[0]).astype(np.intp) for numbers in (targets, sources))
    links = [part.placed(rows, columns, (len(ids), len(ids))) for part in parts.links]
    return parts._replace(links=links, targets=ids, sources=ids)


def _numbers(ids: pd.Index) -> np.ndarray:
    """Each id as a number, or NaN."""
    if ids.dtype.kind not in "iuf":
        ids = pd.to_numeric(ids.map(str), errors="coerce")
    return ids.to_numpy(dtype=float, na_value=np.nan)


def _starts(numbers: np.ndarray, count: int) -> list[int]:
    """Those of 0 and 1 from which ``count`` positions hold all the ``numbers``."""
    if not len(numbers) or (numbers != np.floor(numbers)).any():
        return []
    return [start for start in (0, 1) if start <= numbers.min() and numbers.max() < start + count]
