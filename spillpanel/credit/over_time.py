"""How a panel's outcomes move over time."""

from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd

from spillpanel.credit.columns import Names, name_list, numbers
from spillpanel.credit.tables import text_for
from spillpanel.data.panel import as_panel
from spillpanel.errors import SpillpanelError, check_number
from spillpanel.report.plots.credit import plot_paths


def plot_over_time(
    data: Any,
    columns: Names,
    *,
    unit: Hashable | None = None,
    time: Hashable | None = None,
    band: tuple[float, float] | None = (25, 75),
    labels: Mapping[Any, str] | None = None,
    ax: Any = None,
) -> Any:
    """Draw each column's mean over the units in each period.

    Parameters
    ----------
    data : DataFrame or Panel
        One row for each unit and period.
    columns : str or list
        The columns of numbers to draw.
    unit, time : str, optional
        The columns that hold the ids, as in `Panel`.
    band : two numbers or None
        Shade between these percentiles of the units. This is their spread, not an error band.
    labels : dict, optional
        New text for column names.
    ax : matplotlib Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib Axes
        The axes drawn on.

    Examples
    --------
    >>> import spillpanel as spp
    >>> from spillpanel import credit
    >>> counties = spp.datasets.load("counties").data
    >>> ax = credit.plot_over_time(counties, "income", unit="county", time="year")
    """
    panel = as_panel(data, unit, time)
    names = name_list(columns)
    points = name_list(band)
    if not names or len(points) not in (0, 2):
        raise SpillpanelError("Name at least one column, and give band= two percentiles or None.")
    for point in points:
        check_number("A percentile of band=", point, 0, 100)
    rows = panel._rows
    paths = []
    for name in names:
        groups = pd.Series(numbers(panel, name)).groupby(rows.period)
        path = groups.mean().to_frame("mean")
        for edge, point in zip(("low", "high"), points, strict=False):
            path[edge] = groups.quantile(point / 100)
        paths.append(path.reindex(range(rows.period[-1] + 1)))  # a gap breaks the line
    periods = pd.Series({p: rows.calendar.label(p) for p in rows.blocks}, name=panel.time)
    return plot_paths(paths, [text_for(name, labels) for name in names], periods, ax)
