"""Simulated spatial panels on a grid of borders, with a known truth."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

import spillpanel as spp

SPATIAL = "netmean(y, W)"
_BURN_IN = 50


def borders(rows, columns):
    """Each cell of a grid touches up to four others."""
    lines = [sparse.eye_array(size, k=1) + sparse.eye_array(size, k=-1) for size in (rows, columns)]
    return sparse.csr_array(sparse.kronsum(*lines))


def network_of(links, **options):
    pairs = links.tocoo()
    edges = pd.DataFrame({"source": pairs.col, "target": pairs.row, "weight": pairs.data})
    return spp.Network.from_edges(edges, weight="weight", ids=range(links.shape[0]), **options)


def spread(links, coefficient, values):
    """``(I - coefficient W)^-1 values``, for the normalised links."""
    totals = links.sum(axis=1)
    weights = sparse.diags_array(1 / np.maximum(totals, 1e-300)) @ links
    return splu(sparse.csc_array(sparse.eye_array(len(totals)) - coefficient * weights)).solve(
        values
    )


@dataclass(frozen=True)
class SpatialDesign:
    """``absent`` rows do not exist, while ``unobserved`` ones still move their neighbours."""

    shape: tuple = (10, 10)
    periods: int = 8
    spatial: float = 0.4
    own: float = 0.0
    lagged: float = 0.0
    error: float = 0.0
    factors: int = 0
    effects: str = "unit"
    absent: float = 0.0
    unobserved: float = 0.0
    uneven: bool = False

    @property
    def truth(self):
        terms = {"lag(y)": self.own, "netmean(lag(y), W)": self.lagged}
        return {
            **{term: value for term, value in terms.items() if value},
            SPATIAL: self.spatial,
            "x": 1.0,
        }

    def frame(self, rng):
        links = borders(*self.shape)
        units = links.shape[0]
        start = _BURN_IN if self.own else 0
        size = (start + self.periods + bool(self.own), units)
        x, errors = rng.normal(size=(2, *size))
        if self.uneven:
            for t in range(1, len(errors)):
                errors[t] = 0.7 * errors[t - 1] + np.sqrt(1 - 0.7**2) * errors[t]
            errors *= np.sqrt(rng.uniform(0.2, 3, units))
        if self.factors:
            paths, loadings = (
                rng.normal(size=(size[0], self.factors)),
                rng.normal(size=(self.factors, units)),
            )
            paths[1:] += 0.7 * paths[:-1].copy()
            x += 0.5 * paths @ loadings
            errors += paths @ loadings
        drivers = x + rng.normal(size=units)
        drivers += rng.normal(size=(size[0], 1)) if self.effects == "both" else 0
        present = rng.random(size) >= self.absent
        y = np.zeros(size)
        totals = links.sum(axis=1)
        for t, kept in enumerate(present):
            among = links if kept.all() else links[kept][:, kept]
            past = self.own * y[t - 1] + self.lagged * (links @ y[t - 1]) / totals
            shocks = spread(among, self.error, errors[t, kept]) if self.error else errors[t, kept]
            y[t, kept] = spread(among, self.spatial, (past + drivers[t])[kept] + shocks)
        period, unit = np.indices(size).reshape(2, -1)
        data = pd.DataFrame({"unit": unit, "period": period, "y": y.ravel(), "x": x.ravel()})
        seen = present.ravel() & (rng.random(len(data)) >= self.unobserved) & (period >= start)
        return data[seen], {"W": network_of(links)}

    def model(self, rng, **options):
        data, networks = self.frame(rng)
        options = {"effects": self.effects, "error": "W" if self.error else None} | options
        formula = "y ~ " + " + ".join(self.truth)
        return spp.SpatialPanel.from_formula(formula, data, "unit", "period", networks, **options)
