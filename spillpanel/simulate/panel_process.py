"""Simulate groups whose outcomes respond, with a delay, to their own and their neighbours'."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spillpanel.data.limits import check_entries, check_simulated
from spillpanel.data.panel import Panel
from spillpanel.errors import SpillpanelError, check_number
from spillpanel.estimation.groups import demean
from spillpanel.models.network_panel.model import NetworkPanel
from spillpanel.models.network_panel.system import SpilloverSystem
from spillpanel.networks.aligned import AlignedNetwork
from spillpanel.networks.links import Links
from spillpanel.networks.network import Network
from spillpanel.simulate.design import Design, Sample
from spillpanel.simulate.graphs import as_network, rewired

# Each group's variables, as arrays of periods by units.
_Values = Mapping[str, Mapping[str, np.ndarray]]


@dataclass(frozen=True)
class Group:
    """Units in order, each one's cluster, and the number of covariates ``x1``, ``x2``, ..."""

    units: pd.Index
    clusters: np.ndarray
    covariates: int


@dataclass(frozen=True)
class Tie:
    network: Network
    source: str
    target: str


@dataclass(frozen=True)
class Regressor:
    """A ``variable`` in ``group``'s equation, ``delay`` periods ago, maybe through a ``tie``."""

    group: str
    variable: str
    coefficient: float
    delay: int = 1
    tie: str | None = None
    centred: bool = False


@dataclass(repr=False, eq=False)
class PanelProcess(Design):
    """Effects and covariates are N(1, 1) and errors N(0, 1). The first period has no past."""

    _groups: Mapping[str, Group]
    _ties: Mapping[str, Tie]
    _regressors: Sequence[Regressor]
    _periods: pd.Index
    _rewire: float
    description: str
    _defaults: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._rewire = check_number("rewire", self._rewire, 0, 1)
        for group in self._groups.values():
            size = len(group.units) * len(self._periods)
            check_simulated("rows", size)
            check_entries("The covariates", size * group.covariates, "Use a smaller design.")
        prefix = "{}." if len(self._groups) > 1 else ""
        truth = {prefix.format(r.group) + self._term(r): r.coefficient for r in self._regressors}
        super().__init__(truth, self.description)
        rows = {name: Panel(self._skeleton(name), "unit", "period")._rows for name in self._groups}
        self._weights = {}
        for name, tie in self._ties.items():
            ends = rows[tie.target], rows[tie.source]
            aligned = AlignedNetwork(name, tie.network, *ends, tie.source == tie.target)
            periods = rows[tie.target].blocks if aligned.changing else [0]
            self._weights[name] = [aligned.at(p).links.scaled(aligned.scale(p)) for p in periods]
            if self._rewire and aligned.changing:
                raise SpillpanelError("The network already changes by period. Leave out rewire=.")

    def _draw(self, rng: np.random.Generator) -> Sample:
        values = {name: self._exogenous(group, rng) for name, group in self._groups.items()}
        weights = {name: by_period[0] for name, by_period in self._weights.items()}
        edges = {name: [weights[name].matrix().nonzero()] for name in weights if self._rewire}
        for period in range(len(self._periods)):
            for name, tie in self._ties.items() if period else ():
                if self._rewire:
                    last = values[tie.source]["y"][period - 1]
                    within = tie.source == tie.target
                    edges[name].append(rewired(edges[name][-1], self._rewire, last, within, rng))
                    links = np.ones(len(edges[name][-1][0])), edges[name][-1]
                    weights[name] = Links(sparse.csr_array(links, weights[name].shape)).normalized()
                elif len(self._weights[name]) > 1:
                    weights[name] = self._weights[name][period]
            for regressor, coefficient in zip(self._regressors, self._truth.values(), strict=True):
                if coefficient and period >= regressor.delay:
                    term = self._value(regressor, values, weights, period)
                    values[regressor.group]["y"][period] += coefficient * term
        frames = {name: self._skeleton(name, values[name]) for name in self._groups}
        networks = {name: self._network(name, edges.get(name)) for name in self._ties}
        data = frames if len(frames) > 1 else next(iter(frames.values()))
        build = partial(_build, self._formulas())
        return Sample(data, networks, self.truth, self.description, build, self._defaults)

    def _exogenous(self, group: Group, rng: np.random.Generator) -> dict[str, np.ndarray]:
        shape = len(self._periods), len(group.units)
        common = rng.normal(1, 1, (shape[0], group.clusters.max() + 1))[:, group.clusters]
        start = rng.normal(1, 1, shape[1]) + common + rng.normal(size=shape)
        covariates = {f"x{at + 1}": rng.normal(1, 1, shape) for at in range(group.covariates)}
        return {"y": start, **covariates}

    def _value(
        self, regressor: Regressor, values: _Values, weights: Mapping[str, Links], period: int
    ) -> np.ndarray:
        source = self._source(regressor)
        value = values[source][regressor.variable][period - regressor.delay]
        if regressor.centred:
            value = value.copy()
            demean(value[None], self._groups[source].clusters)
        return value if regressor.tie is None else weights[regressor.tie].dot(value)

    def _source(self, regressor: Regressor) -> str:
        return regressor.group if regressor.tie is None else self._ties[regressor.tie].source

    def _term(self, regressor: Regressor) -> str:
        source = self._source(regressor)
        column = ("" if source == regressor.group else f"{source}.") + regressor.variable
        if regressor.centred:
            return f"netlag({column}, {regressor.tie})"
        column = f"lag({column})" if regressor.delay else column
        return column if regressor.tie is None else f"netmean({column}, {regressor.tie})"

    def _formulas(self) -> dict[str, str]:
        formulas = {}
        for name, group in self._groups.items():
            terms = [self._term(r) for r in self._regressors if r.group == name]
            if terms:
                effects = " + cluster_time(cluster)" if group.clusters.any() else ""
                formulas[name] = "y ~ " + " + ".join(terms) + effects
        return formulas

    def _skeleton(self, name: str, values: Mapping[str, np.ndarray] | None = None) -> pd.DataFrame:
        group = self._groups[name]
        at = np.tile(np.arange(len(group.units)), len(self._periods))
        labels = {"unit": group.units.take(at), "period": self._periods.repeat(len(group.units))}
        columns = {variable: grid.ravel() for variable, grid in (values or {}).items()}
        return pd.DataFrame({**labels, "cluster": group.clusters.take(at), **columns})

    def _network(self, name: str, edges: list[Any] | None) -> Network:
        tie = self._ties[name]
        if edges is None:
            return tie.network
        targets = self._groups[tie.target].units
        sources = self._groups[tie.source].units
        return as_network(edges, len(targets), len(sources))._renamed(targets, sources)


def _build(formulas: dict[str, str], data: Any, networks: Mapping[str, Network]) -> Any:
    options: dict[str, Any] = {"unit": "unit", "time": "period", "context": {}}
    if isinstance(data, Mapping):
        return SpilloverSystem.from_formulas(formulas, data, networks, **options)
    [formula] = formulas.values()
    return NetworkPanel.from_formula(formula, data, networks=networks, **options)
