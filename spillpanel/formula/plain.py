"""`lag`, `netmean` and `netlag` as plain functions. Each runs a formula of one term."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spillpanel.data.cross_section import CrossSection
from spillpanel.data.frames import as_frame
from spillpanel.data.labels import is_among
from spillpanel.data.panel import Panel
from spillpanel.errors import SpillpanelError, check_count, warn
from spillpanel.formula.evaluate import Evaluator
from spillpanel.formula.nodes import Lag, NetworkTerm
from spillpanel.formula.specification import ONLY_GROUP, Specification
from spillpanel.networks.network import Network


def lag(
    x: Any, unit: Any = None, time: Any = None, periods: int = 1, *, freq: int | str | None = None
) -> pd.Series:
    """Each unit's own earlier value, by the calendar: a gap gives a missing value.

    Parameters
    ----------
    x : Series or array
        The values. The result has their index and their order.
    unit, time : Series or array, optional
        Each row's unit and period. Leave both out if ``x`` has a (unit, time) index.
    periods : int, default 1
        How far back.
    freq : int or str, optional
        The step between periods, as in `Panel`.

    Returns
    -------
    Series
        Missing where the unit has no row that far back.

    Notes
    -----
    Series are lined up by their index, and arrays by position, here and in `netmean` and `netlag`.
    The package's own formulas keep the short forms, such as ``lag(x, 2)``, whatever you import.

    Examples
    --------
    >>> import pandas as pd, spillpanel as spp
    >>> df = pd.DataFrame({"firm": "a", "year": [2002, 2001, 2004], "y": [20, 10, 40]})
    >>> spp.lag(df.y, df.firm, df.year).tolist()
    [10.0, nan, nan]
    """
    frame = _line_up("lag(x, unit, time, periods=1)", x, unit=unit, time=time)
    term = f"lag(x, {check_count('periods', periods, 0)})"
    return _evaluate(term, _panel(frame, freq), None, _name(x, "lag", periods))


def netmean(
    x: Any, network: Network, unit: Any = None, time: Any = None, *, freq: int | str | None = None
) -> pd.Series:
    """The weighted mean of ``x`` among each unit's sources in the same period: the spatial lag.

    Parameters
    ----------
    x : Series or array
        The values. The result has their index and their order.
    network : Network
        Each unit's sources, and their weights.
    unit, time : Series or array, optional
        Each row's unit and period. For a cross-section, leave out ``time``. Leave both out if
        the index of ``x`` holds the units, or the units and the periods.
    freq : int or str, optional
        The step between periods, as in `Panel`.

    Returns
    -------
    Series
        The mean on each row; 0 for a unit without sources. Any ids that the network and the data
        do not share are in its ``attrs["unmatched_ids"]``.

    Examples
    --------
    >>> import pandas as pd, spillpanel as spp
    >>> links = spp.Network.from_edges(pd.DataFrame({"source": ["b", "c"], "target": "a"}))
    >>> df = pd.DataFrame({"firm": ["a", "b", "c"], "y": [1, 2, 4]})
    >>> spp.netmean(df.y, links, df.firm).tolist()
    [3.0, 0.0, 0.0]
    """
    _check_network(network)
    frame = _line_up("netmean(x, network, unit, time)", x, unit=unit, time=time)
    if time is not None or (unit is None and frame.index.nlevels == 2):
        panel = _panel(frame, freq)
    elif network.periods is not None:
        raise SpillpanelError("The network changes by period. Pass each row's period as time=.")
    else:
        panel = CrossSection(frame, None if unit is None else "unit")
    return _evaluate("netmean(x, network)", panel, network, _name(x, "netmean"))


def netlag(
    x: Any,
    network: Network,
    unit: Any = None,
    time: Any = None,
    periods: int = 1,
    *,
    cluster: Any = None,
    freq: int | str | None = None,
) -> pd.Series:
    """This period's network applied to earlier ``x``, centred on each source's cluster.

    Parameters
    ----------
    x : Series or array
        The values. The result has their index and their order.
    network : Network
        Each unit's sources, and their weights.
    unit, time : Series or array, optional
        Each row's unit and period. Leave both out if ``x`` has a (unit, time) index.
    periods : int, default 1
        How far back.
    cluster : Series, array, DataFrame or list of Series, optional
        The columns that a formula would name in ``cluster_time()``. Without them, all units are
        one cluster.
    freq : int or str, optional
        The step between periods, as in `Panel`.

    Returns
    -------
    Series
        The weighted mean among each row's sources; missing in the first ``periods`` periods.
        Any ids that the network and the data do not share are in its ``attrs["unmatched_ids"]``.

    Examples
    --------
    >>> import pandas as pd, spillpanel as spp
    >>> pair = pd.DataFrame({"source": ["a"], "target": ["b"]})
    >>> links = spp.Network.from_edges(pair, directed=False)
    >>> df = pd.DataFrame({"firm": list("abab"), "year": [1, 1, 2, 2], "y": [1, 5, 0, 0]})
    >>> spp.netlag(df.y, links, df.firm, df.year).tolist()
    [nan, nan, 2.0, -2.0]
    """
    _check_network(network)
    clusters = _cluster_columns(cluster)
    usage = "netlag(x, network, unit, time, periods=1, cluster=None)"
    frame = _line_up(usage, x, unit=unit, time=time, **clusters)
    terms = f"netlag(x, network, {check_count('periods', periods)})"
    terms += f" + cluster_time({', '.join(clusters)})" if clusters else ""
    return _evaluate(terms, _panel(frame, freq), network, _name(x, "netlag", periods))


def _evaluate(terms: str, panel: Panel, network: Network | None, name: str) -> pd.Series:
    """The first of the ``terms``, on the caller's rows."""
    networks = {} if network is None else {"network": network}
    specification = Specification({ONLY_GROUP: f"x ~ {terms}"}, {ONLY_GROUP: panel}, networks, {})
    factor = specification.formulas[ONLY_GROUP].regressors[0].factors[0]
    node = specification.nodes[ONLY_GROUP][factor]
    assert isinstance(node, Lag | NetworkTerm)
    node = replace(node, argument=replace(node.argument, text=f"The x of {name}"))
    values: Any = Evaluator(specification).value(node)
    series = panel._series(values, np.arange(len(panel)), name)
    if isinstance(node, NetworkTerm):
        aligned = specification.aligned(node)
        warn(*aligned.doubts())
        if aligned.unmatched:
            series.attrs["unmatched_ids"] = {
                f"missing_from_{part.missing_from}": pd.Index(part.ids).tolist()
                for part in aligned.unmatched
            }
    return series


def _line_up(usage: str, x: Any, **others: Any) -> pd.DataFrame:
    """One frame under ``x``'s index. Series meet by label, and arrays by position."""
    given = {"x": x} | {role: values for role, values in others.items() if values is not None}
    columns = {role: _as_column(values, role, usage) for role, values in given.items()}
    labelled = [columns[role] for role, values in given.items() if isinstance(values, pd.Series)]
    size = len(columns["x"])
    for role, values in columns.items():
        if len(values) != size:
            raise SpillpanelError(
                f"x has {size:,} rows and {role} has {len(values):,}. Take both from one frame."
            )
    index = labelled[0].index if labelled else pd.RangeIndex(size)
    for role, values in columns.items():
        if isinstance(given[role], pd.Series) and not values.index.equals(index):
            if not (
                index.is_unique and values.index.is_unique and is_among(index, values.index).all()
            ):
                raise SpillpanelError(
                    f"The index of {role} does not match the other columns', so its rows cannot "
                    "be lined up. Take all columns from one frame."
                )
            columns[role] = values.reindex(index)
    return pd.DataFrame({role: values.array for role, values in columns.items()}, index)


def _as_column(values: Any, role: str, usage: str) -> pd.Series:
    values = getattr(values, "__wrapped__", values)  # formulaic wraps what its transforms return
    values = values.to_native() if hasattr(values, "to_native") else values
    if type(values).__module__.startswith("polars") and hasattr(values, "to_frame"):
        return as_frame(values.to_frame(), role).iloc[:, 0]
    is_column = pd.api.types.is_list_like(values, allow_sets=False) and hasattr(values, "__len__")
    if not is_column or isinstance(values, Mapping) or len(getattr(values, "shape", [0])) != 1:
        raise SpillpanelError(
            f"{role} must be one column of values, such as df['name'], not a "
            f"{type(values).__name__}. Write the call as {usage}."
        )
    return pd.Series(values)


def _cluster_columns(cluster: Any) -> dict[str, Any]:
    if isinstance(cluster, pd.DataFrame):
        parts = [values for _, values in cluster.items()]
    elif isinstance(cluster, list | tuple) and all(np.ndim(part) == 1 for part in cluster):
        parts = list(cluster)
    else:
        parts = [] if cluster is None else [cluster]
    return {f"cluster{at + 1 if at else ''}": values for at, values in enumerate(parts)}


def _panel(frame: pd.DataFrame, freq: int | str | None) -> Panel:
    given = [role for role in ("unit", "time") if role in frame.columns]
    if len(given) == 1 or not (given or frame.index.nlevels == 2):
        raise SpillpanelError(
            "Outside spillpanel's own formulas, this function needs each row's unit and period, "
            "as in lag(df.y, df.firm, df.year), or else an x with a (unit, time) index."
        )
    return Panel(frame, "unit", "time", freq) if given else Panel(frame, freq=freq)


def _check_network(network: Any) -> None:
    if not isinstance(network, Network):
        raise SpillpanelError(
            f"The second argument must be a Network, not a {type(network).__name__}. Inside a "
            "formula, check that no column has the network's name."
        )


def _name(x: Any, function: str, periods: int = 1) -> str:
    name = getattr(x, "name", None)
    return f"{function}({'x' if name is None else name}{f', {periods}' if periods != 1 else ''})"
