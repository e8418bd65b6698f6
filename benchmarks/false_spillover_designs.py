"""Simulated panels with a known spillover, whose errors have one ordinary flaw each."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

import spillpanel as spp

FORMULA = "y ~ lag(y) + netlag(y, net) + x"
TERM = "netlag(y, net)"
_BURN_IN = 30


def links_of(graph, units, rng):
    """Link weights whose rows sum to 1: a ring, a grid, or four random sources each."""
    ids = np.arange(units)
    if graph == "random":
        sources = (ids[:, None] + rng.integers(1, units, (units, 4))) % units
    else:
        side = {"ring": 2, "grid": int(np.sqrt(units))}[graph]
        sources = (ids[:, None] + [-side, -1, 1, side]) % units
    pairs = np.repeat(ids, 4), sources.ravel()
    return sparse.csr_array((np.full(4 * units, 0.25), pairs), (units, units))


def network_of(links):
    pairs = links.tocoo()
    edges = pd.DataFrame({"source": pairs.col, "target": pairs.row, "weight": pairs.data})
    return spp.Network.from_edges(edges, weight="weight")


def long_frame(**tables):
    """From tables of periods by units, without the first periods."""
    kept = {name: table[_BURN_IN:] for name, table in tables.items()}
    period, unit = np.indices(next(iter(kept.values())).shape).reshape(2, -1)
    return pd.DataFrame({"unit": unit, "period": period, **{k: v.ravel() for k, v in kept.items()}})


@dataclass(frozen=True)
class Design:
    """``y = own lag(y) + spillover netlag(y, net) + slope x + unit + period + e``, with a flaw."""

    flaw: str = "clean"
    units: int = 500
    periods: int = 8
    graph: str = "ring"
    own: float = 0.5
    spillover: float = 0.0
    slope: float = 1.0
    effects: float = 1.0
    noise: float = 1.5
    formula: str = FORMULA

    def frame(self, rng):
        shape = (_BURN_IN + self.periods, self.units)
        links = links_of(self.graph, self.units, rng)
        x, errors, weights = self._shocks(rng, links, shape)
        y = np.zeros(shape)
        drivers = self.slope * x + errors + rng.normal(size=(shape[0], 1))
        drivers += self.effects * rng.normal(size=self.units)
        for t in range(1, shape[0]):
            nearby = links @ (y[t - 1] - y[t - 1].mean())
            y[t] = self.own * y[t - 1] + self.spillover * nearby + drivers[t]
        if self.flaw == "noise":
            y += self.noise * rng.normal(size=shape)
        data = long_frame(y=y, x=x, weight=weights)
        side = int(np.sqrt(self.units))
        data["row"], data["column"] = np.divmod(data["unit"], side)
        data["five"] = rng.permutation(self.units)[data["unit"]] // 5
        if self.flaw == "holes":
            data = data[rng.random(len(data)) > 0.1]
        return data, {"net": network_of(links)}

    def model(self, rng):
        data, networks = self.frame(rng)
        weights = "weight" if self.flaw == "variances" else None
        return spp.NetworkPanel.from_formula(
            self.formula, data, "unit", "period", networks, weights=weights
        )

    def _shocks(self, rng, links, shape):
        def smooth(strength, values):
            return (
                splu(sparse.csc_array(sparse.eye(self.units) - strength * links)).solve(values.T).T
            )

        x, errors = rng.normal(size=(2, *shape))
        weights = np.ones(shape)
        if self.flaw in ("noise", "moving average"):
            x = smooth(0.8, x)
        if self.flaw == "moving average":
            errors[1:] += 0.6 * errors[:-1].copy()
        if self.flaw in ("factor", "persistent factor"):
            loadings = smooth(0.9, rng.normal(size=self.units))
            factor = rng.normal(size=shape[0])
            if self.flaw == "persistent factor":
                factor = _autoregressive(factor, 0.8)
            errors += np.outer(factor, loadings / loadings.std())
        if self.flaw == "spatial":
            x, errors = smooth(0.6, x), smooth(0.6, errors)
        if self.flaw == "endogenous":
            x = _autoregressive(x + 0.5 * errors, 0.6)
        if self.flaw == "policy":
            on = np.arange(shape[0]) >= _BURN_IN + 4
            x = np.outer(on, np.arange(self.units) % 2).astype(float)
        if self.flaw == "variances":
            weights *= rng.uniform(0.2, 5, self.units)
            errors /= np.sqrt(weights)
        if self.flaw == "rows and columns":
            side = int(np.sqrt(self.units))
            for place in np.divmod(np.arange(self.units), side):
                x += rng.normal(size=(shape[0], side))[:, place]
                errors += 0.5 * rng.normal(size=(shape[0], side))[:, place]
        return x, errors, weights


@dataclass(frozen=True)
class Lenders:
    """Firms with one or two banks share their shocks. The banks' health has no effect on them."""

    firms: int = 1000
    banks: int = 50
    periods: int = 8

    def model(self, rng):
        length = _BURN_IN + self.periods
        borrowers = np.append(np.arange(self.firms), np.flatnonzero(rng.random(self.firms) < 0.5))
        lenders = rng.integers(self.banks, size=len(borrowers))
        links = sparse.csr_array((1 / np.bincount(borrowers)[borrowers], (borrowers, lenders)))
        health = _autoregressive(rng.normal(size=(length, self.banks)), 0.5)
        health += rng.normal(size=self.banks)
        x, errors = rng.normal(size=(2, length, self.firms))
        errors += (links @ rng.normal(size=(self.banks, length))).T
        effects = rng.normal(size=self.firms) + rng.normal(size=(length, 1))
        firms = long_frame(y=_autoregressive(x + errors + effects, 0.5), x=x)
        panels = {"firms": firms, "banks": long_frame(health=health)}
        return spp.SpilloverSystem.from_formulas(
            {"firms": "y ~ lag(y) + netlag(banks.health, net) + x"},
            {name: spp.Panel(rows, "unit", "period") for name, rows in panels.items()},
            {"net": network_of(links)},
        )


def _autoregressive(shocks, persistence):
    values = shocks.copy()
    for t in range(1, len(values)):
        values[t] += persistence * values[t - 1]
    return values
