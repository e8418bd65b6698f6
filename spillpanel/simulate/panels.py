"""Designs for `NetworkPanel` and `SpilloverSystem`."""

from typing import Any

import numpy as np
import pandas as pd

from spillpanel.data.labels import encode, encode_ids, match
from spillpanel.data.limits import MOST_COLUMNS, MOST_SIMULATED, check_at_most, check_simulated
from spillpanel.data.periods import build_calendar
from spillpanel.errors import SpillpanelError, check_count, counted, seeded, shown
from spillpanel.networks.edges import extend
from spillpanel.networks.network import Network
from spillpanel.simulate.design import Design
from spillpanel.simulate.graphs import random_network
from spillpanel.simulate.panel_process import Group, PanelProcess, Regressor, Tie

_COVARIATES = ("x1", "x2", "x3")


def two_group_design(
    units: int = 500,
    periods: int = 5,
    *,
    clusters: int = 5,
    graph: str = "barabasi-albert",
    degree: float = 2,
    own_lag: float = 0.0,
    within: float = 0.0,
    banks_to_firms: float = 0.0,
    firms_to_banks: float = 0.0,
    rewire: float = 0.0,
    seed: Any = 0,
) -> Design:
    """Banks and firms on four networks, as in Possnig, Rotarescu and Song (2022).

    Each outcome depends on its own lag, on a ``netlag`` of each group's outcome, on three
    covariates with coefficient 1, and on unit and cluster-period effects.

    Parameters
    ----------
    units, clusters : int
        In each group.
    periods : int
        Those after an initial one.
    graph : {"barabasi-albert", "erdos-renyi", "chung-lu"}
        The kind of network, as in `random_network`.
    degree : float
        The mean number of sources. The paper's "BA m" is ``degree=2 * m``.
    own_lag, within, banks_to_firms, firms_to_banks : float
        The coefficients on the own lag, and on spillovers within and across the groups.
    rewire : float
        The share of links that move each period, towards sources with high last outcomes.
    seed : int
        For the networks, which all draws start from.

    Returns
    -------
    Design
        Its ``draw`` gives a data set and the matching model.

    Notes
    -----
    Effects and covariates are N(1, 1) and errors N(0, 1), here and in `bank_industry_design` and
    `network_design`.

    Examples
    --------
    >>> from spillpanel import simulate
    >>> result = simulate.two_group_design(banks_to_firms=0.3).draw(seed=1).fit()
    >>> result.direction_test(0.01).verdict
    'banks -> firms at 1%'
    """
    rng = seeded(seed)
    names = ("banks", "firms")
    groups = dict.fromkeys(names, _group(units, clusters))
    across = {"firms": banks_to_firms, "banks": firms_to_banks}
    ties = {}
    regressors = []
    for target in names:
        regressors.append(Regressor(target, "y", own_lag))
        for source in sorted(names, key=lambda name: name != target):
            name = f"{source}_to_{target}"
            size = None if source == target else units
            network = random_network(graph, units, degree, sources=size, seed=rng)
            ties[name] = Tie(network, source, target)
            coefficient = within if source == target else across[target]
            regressors.append(Regressor(target, "y", coefficient, tie=name, centred=True))
        regressors += [Regressor(target, covariate, 1.0, delay=0) for covariate in _COVARIATES]
    about = f"{units:,} banks and as many firms, {_setting(periods, graph, degree, rewire)}"
    return PanelProcess(groups, ties, regressors, _periods(periods), rewire, about)


def bank_industry_design(
    banks: int = 50,
    industries: int = 500,
    periods: int = 10,
    *,
    graph: str = "chung-lu",
    degree: float = 5,
    banks_to_industries: float = 1.0,
    industries_to_banks: float = 1.0,
    rewire: float = 0.0,
    seed: Any = 0,
) -> Design:
    """Banks and industries on two networks, as in Possnig, Rotarescu and Song (2025).

    Each outcome depends on last period's three covariates, its own and its neighbours', all with
    coefficient 1, and on its neighbours' last outcome. Samples fit with ``"levels"`` by default.

    Parameters
    ----------
    banks, industries : int
        How many of each.
    periods : int
        Those after an initial one.
    graph : {"barabasi-albert", "erdos-renyi", "chung-lu"}
        The kind of network, as in `random_network`.
    degree : float
        The mean number of sources, as in `random_network`.
    banks_to_industries, industries_to_banks : float
        The coefficients on the neighbours' last outcome.
    rewire : float
        The share of links that move each period, towards sources with high last outcomes.
    seed : int
        For the networks, which all draws start from.

    Returns
    -------
    Design
        Its ``draw`` gives a data set and the matching model.

    Examples
    --------
    >>> from spillpanel import simulate
    >>> simulate.bank_industry_design().draw(seed=0).fit()["banks"].nobs
    500
    """
    rng = seeded(seed)
    sizes = {"banks": banks, "industries": industries}
    groups = {name: _group(size, 1) for name, size in sizes.items()}
    across = {"industries": banks_to_industries, "banks": industries_to_banks}
    ties = {}
    regressors = []
    for target, source in (("banks", "industries"), ("industries", "banks")):
        name = f"{source}_to_{target}"
        network = random_network(graph, sizes[target], degree, sources=sizes[source], seed=rng)
        ties[name] = Tie(network, source, target)
        regressors.append(Regressor(target, "y", across[target], tie=name))
        for tie in (None, name):
            regressors += [Regressor(target, covariate, 1.0, tie=tie) for covariate in _COVARIATES]
    setting = _setting(periods, graph, degree, rewire)
    about = f"{banks:,} banks, {industries:,} industries, {setting}"
    defaults = {"instruments": "levels"}
    return PanelProcess(groups, ties, regressors, _periods(periods), rewire, about, defaults)


def network_design(
    network: Network,
    periods: int | None = None,
    *,
    spillover: float = 0.0,
    own_lag: float = 0.5,
    clusters: Any = None,
    covariates: int = 1,
    across: bool | None = None,
    rewire: float = 0.0,
) -> Design:
    """Simulated outcomes on your own network: ``y ~ lag(y) + netlag(y, network) + x1 + ...``.

    Parameters
    ----------
    network : Network
        Fixed, or changing by period.
    periods : int
        Those after an initial one. A changing network brings its own.
    spillover, own_lag : float
        The coefficients of ``netlag(y, network)`` and ``lag(y)``.
    clusters : Series or dict, optional
        Each target's cluster, by id, for cluster-period effects.
    covariates : int
        How many, each with coefficient 1.
    across : bool, optional
        Whether the sources are another group, with outcomes of their own that respond to nobody.
        By default, if no id is both a source and a target.
    rewire : float
        As in `two_group_design`. Links then lose their weights.

    Returns
    -------
    Design
        Its ``draw`` gives a data set and the matching model.

    Examples
    --------
    >>> import spillpanel as spp
    >>> border = spp.datasets.load("counties").networks["border"]
    >>> spp.simulate.network_design(border, periods=4, spillover=0.2).truth.to_dict()
    {'lag(y)': 0.5, 'netlag(y, network)': 0.2, 'x1': 1.0}
    """
    if not isinstance(network, Network):
        raise SpillpanelError(f"Pass a Network, not a {type(network).__name__}.")
    count = check_at_most("covariates", covariates, 0, MOST_COLUMNS)
    everyone = extend(network.targets, network.sources, "the sources")[0]
    if across is None:
        across = len(everyone) == len(network.targets) + len(network.sources)
    sides = {"targets": network.targets, "sources": network.sources} if across else {"": everyone}
    groups: dict[str, Group] = {}
    regressors = []
    for name, ids in sides.items():
        units = encode(ids)[1]
        groups[name] = Group(units, _clusters(None if groups else clusters, units), count)
        regressors.append(Regressor(name, "y", own_lag))
        if len(groups) == 1:
            regressors.append(Regressor(name, "y", spillover, tie="network", centred=True))
        regressors += [Regressor(name, f"x{at + 1}", 1.0, delay=0) for at in range(count)]
    names = list(groups)
    labels = _periods_of(network, periods)
    about = f"{counted(len(groups[names[0]].units), 'unit')} of a given network, "
    about += counted(len(labels) - 1, "period")
    ties = {"network": Tie(network, names[-1], names[0])}
    return PanelProcess(groups, ties, regressors, labels, rewire, about)


def _group(units: int, clusters: int) -> Group:
    units = check_count("The number of units", units, 2)
    check_simulated("units", units)
    codes = np.arange(units) % check_at_most("clusters", clusters, 1, MOST_SIMULATED)
    return Group(pd.RangeIndex(units), codes, len(_COVARIATES))


def _periods(count: Any) -> pd.Index:
    return pd.RangeIndex(check_at_most("periods", count, 2, MOST_SIMULATED) + 1)


def _periods_of(network: Network, count: int | None) -> pd.Index:
    if network.periods is None:
        return _periods(count)
    steps = build_calendar(network.periods, None, "network's time column")[1]
    if count is not None or np.ptp(steps) >= len(steps) or len(steps) < 3:
        raise SpillpanelError(
            "A changing network brings its own periods, which must be 3 or more without a gap. "
            "Leave out periods=, or pass one period's network."
        )
    return network.periods.take(np.argsort(steps))


def _clusters(clusters: Any, units: pd.Index) -> np.ndarray:
    if clusters is None:
        return np.zeros(len(units), dtype=np.intp)
    if not hasattr(clusters, "items") or isinstance(clusters, pd.DataFrame):
        raise SpillpanelError("Give clusters= as a Series or dict from unit ids to clusters.")
    series = pd.Series(clusters)
    if series.index.has_duplicates:
        raise SpillpanelError("clusters= lists some units twice. Give each unit one cluster.")
    positions = match(units, series.index, "the network", "clusters=")
    if (positions < 0).any():
        raise SpillpanelError(
            f"clusters= lacks {counted(int((positions < 0).sum()), 'unit')} of the network, first "
            f"{shown(units[positions.argmin()])}. Give each unit a cluster."
        )
    return encode_ids(series.take(positions), "clusters= argument")[0]


def _setting(periods: int, graph: str, degree: float, rewire: float) -> str:
    moving = ", changing with past outcomes" if rewire else ""
    return f"{periods} periods, {graph.title()} networks of degree {degree:g}{moving}"
