"""Simulated panels with a known truth, written without the package's own code."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

import spillpanel as spp

FORMULA = "y ~ lag(y) + netlag(y, net) + x + cluster_time(g)"
TRUTH = np.array([0.5, 0.2, 1.0])


@dataclass
class Case:
    data: pd.DataFrame
    edges: pd.DataFrame

    def model(self, formula=FORMULA, **options):
        time = "time" if "time" in self.edges else None
        network = spp.Network.from_edges(self.edges, weight="weight", time=time)
        return spp.NetworkPanel.from_formula(
            formula, self.data, "id", "t", {"net": network}, **options
        )

    def fit(self, formula=FORMULA, **options):
        return self.model(formula).fit(**options)

    def with_columns(self, **columns):
        return replace(self, data=self.data.assign(**columns))

    def with_rows(self, kept):
        return replace(self, data=self.data[kept])


def simulate(
    units=150, periods=7, clusters=4, seed=0, holes=0.0, movers=0.0, exits=False, truth=TRUTH
):
    """Units that are absent from a period also pass nothing on from it."""
    rng = np.random.default_rng(seed)
    target = np.repeat(np.arange(units), 3)
    source = (target + rng.integers(1, units, len(target))) % units
    edges = pd.DataFrame(
        {"source": source, "target": target, "weight": rng.uniform(0.5, 2, len(target))}
    )
    weights = sparse.csr_array((edges.weight, (target, source)), shape=(units, units))
    effect, cluster = rng.normal(size=units), np.arange(units) % clusters
    last = np.where(exits & (effect < 0), rng.integers(2, periods, units), periods)
    y, frames = effect / (1 - truth[0]) + rng.normal(size=units), []
    spill, error = np.zeros(units), np.zeros(units)
    for period in range(periods):
        cluster = np.where(rng.random(units) < movers, rng.integers(clusters, size=units), cluster)
        x = rng.normal(size=units) + 0.3 * effect + 0.3 * error  # predetermined, not exogenous
        error = rng.normal(size=units)
        shock = rng.normal(0, 2, clusters)[cluster]
        y = truth[0] * y + truth[1] * spill + truth[2] * x + effect + shock + error
        seen = (rng.random(units) >= holes) & (period <= last)
        means = np.bincount(cluster, y * seen, clusters) / np.maximum(
            np.bincount(cluster, seen, clusters), 1
        )
        spill = (weights @ ((y - means[cluster]) * seen)) / np.maximum(weights @ seen, 1e-300)
        z = rng.normal(size=(2, units))
        columns = {"y": y, "x": x, "g": cluster, "z1": x + z[0], "z2": x - z[1]}
        frames.append(pd.DataFrame({"id": np.arange(units), "t": period + 2000, **columns})[seen])
    return Case(pd.concat(frames, ignore_index=True), edges)


def term_values(term, data, networks=None, effects=""):
    """A term's value on each row of a frame with the columns id and t, in the frame's order."""
    from spillpanel.formula.evaluate import Evaluator
    from spillpanel.formula.specification import Specification

    panel = spp.Panel(data, "id", "t")
    specification = Specification({"": f"id ~ {term}{effects}"}, {"": panel}, networks, {})
    factor = specification.formulas[""].regressors[0].factors[0]
    values = np.empty(len(data))
    values[panel._rows.order] = Evaluator(specification).numbers(specification.nodes[""][factor])
    return values
