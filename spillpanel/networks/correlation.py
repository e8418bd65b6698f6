"""Links between units whose series move together, computed a block of units at a time."""

from collections import Counter
from collections.abc import Hashable, Iterator
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.data.frames import as_frame, column
from spillpanel.data.panel import Panel, as_panel
from spillpanel.errors import SpillpanelError, check_choice, counted, listed, shown, warn
from spillpanel.networks.builders import Parts
from spillpanel.networks.coordinates import MOST_LINKS, check_neighbours
from spillpanel.networks.edges import build_links, read_ids

_ENTRIES_PER_BLOCK = 2_000_000
_FEWEST_PERIODS = 3


def read_series(
    data: Any, value: Hashable | None, unit: Hashable | None, time: Hashable | None
) -> pd.DataFrame:
    """Periods by units, from a wide frame or from a panel's ``value`` column."""
    if value is None:
        if isinstance(data, Panel) or unit is not None or time is not None:
            raise SpillpanelError("Name the panel's column to correlate with value=.")
        wide = as_frame(data, "series")
        wide = wide.set_axis(read_ids(wide.columns, "series' columns"), axis=1)
        _refuse_text(wide)
        return wide.astype(float)
    panel = as_panel(data, unit, time)
    values = column(panel._frame, value, "value column")
    rows = panel._rows
    _refuse_text(values.to_frame())
    numbers = values.to_numpy(dtype=float, na_value=np.nan).take(rows.order)
    table = np.array([rows.by_unit(numbers, period) for period in rows.blocks])
    return pd.DataFrame(table, columns=rows.units)


def correlation_links(
    series: pd.DataFrame, k: int | None, threshold: float | None, method: str, weighted: bool
) -> Parts:
    check_choice("method=", method, ["spearman", "pearson"])
    check_choice("weighted=", weighted, [True, False])
    ids = series.columns
    units = len(ids)
    if threshold is not None and not (isinstance(threshold, Real) and -1 <= float(threshold) <= 1):
        raise SpillpanelError(f"threshold= is a correlation from -1 to 1, not {shown(threshold)}.")
    if k is None and threshold is None and units * (units - 1) > MOST_LINKS:
        raise _too_many_links()
    k = None if k is None else check_neighbours(k, units)
    if np.isinf(series.to_numpy()).any():
        culprits = ids[np.isinf(series.to_numpy()).any(axis=0)]
        raise SpillpanelError(f"Series {listed(culprits)} hold infinities. Set them to missing.")
    flat = ~(series.max() > series.min()) | (series.count() < _FEWEST_PERIODS)
    series = series.rank() if method == "spearman" else series
    scaled = ((series - series.mean()) / series.std(ddof=0).mask(flat)).to_numpy()
    found = []
    total = 0
    for start, block in _correlations(scaled):
        target, source = _chosen(block, k, -1.0 if threshold is None else threshold)
        found.append((target + start, source, block[target, source]))
        total += len(target)
        if total > MOST_LINKS:
            raise _too_many_links()
    if not total:
        raise SpillpanelError(
            "No pair of units is linked. Lower threshold=, and check that the series vary and "
            f"share at least {_FEWEST_PERIODS} periods."
        )
    if flat.any():
        warn(
            f"{counted(int(flat.sum()), 'unit')} ({listed(ids[flat.to_numpy()], 5)}) became "
            f"isolates: a series needs {_FEWEST_PERIODS} values, not all equal, to be correlated."
        )
    target, source, correlation = map(np.concatenate, zip(*found, strict=True))
    # sqrt(2 (1 - r)) is the distance between two standardised series.
    weight = np.exp(-np.sqrt(2 * (1 - correlation))) if weighted else None
    counts: Counter[str] = Counter()
    links = build_links(target, source, weight, ids, ids, True, counts)
    return Parts([links], ids, ids, None, counts)


def _correlations(scaled: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Blocks of rows of the correlation matrix, with -inf on the diagonal and where undefined."""
    seen = (~np.isnan(scaled)).astype(float)
    values = np.nan_to_num(scaled)
    squares = values**2
    complete = seen.all()
    height = max(_ENTRIES_PER_BLOCK // values.shape[1], 1)
    for start in range(0, values.shape[1], height):
        part = slice(start, start + height)
        block = values[:, part].T @ values
        if complete:
            block /= len(values)
        else:
            # Pearson's correlation, from sums over the periods that each pair shares.
            shared = np.maximum(seen[:, part].T @ seen, 1)
            left = values[:, part].T @ seen
            right = seen[:, part].T @ values
            spread = squares[:, part].T @ seen - left**2 / shared
            spread *= seen[:, part].T @ squares - right**2 / shared
            defined = (shared >= _FEWEST_PERIODS) & (spread > 1e-10)
            block = (block - left * right / shared) / np.sqrt(np.where(defined, spread, 1.0))
        np.clip(block, -1, 1, out=block)
        if not complete:
            block[~defined] = -np.inf
        np.fill_diagonal(block[:, start:], -np.inf)
        yield start, block


def _chosen(block: np.ndarray, k: int | None, least: float) -> tuple[np.ndarray, ...]:
    """Ties are common among rank correlations, and all units tied for the last place are kept."""
    bound = np.full((len(block), 1), least)
    if k is not None:
        bound = np.maximum(bound, np.partition(block, -k, axis=1)[:, [-k]])
    return np.nonzero(block >= bound - 1e-12)


def _refuse_text(frame: pd.DataFrame) -> None:
    others = [name for name, dtype in frame.dtypes.items() if dtype.kind not in "biuf"]
    if others:
        raise SpillpanelError(
            f"The series {listed(others)} do not hold numbers. Convert them. A wide frame has a "
            "column for each unit and its dates in the index; for a panel, pass value=."
        )


def _too_many_links() -> SpillpanelError:
    return SpillpanelError(
        f"That would be over {MOST_LINKS:,} links. Limit them with k= or a higher threshold=."
    )
