"""A simulated network panel in which each assumption of the estimator can be broken."""

import numpy as np
import pandas as pd

import spillpanel as spp

FORMULA = "y ~ lag(y) + netlag(y, net) + x + cluster_time(cluster)"
INSTRUMENTED = "y ~ lag(y) + netlag(y, net) + [x ~ z] + cluster_time(cluster)"
SPILLOVER, SLOPE = 0.2, 1.0
_AREA, _BURN_IN = 10, 20


def flawed_model(
    rng,
    units=500,
    periods=6,
    clusters=5,
    persistence=0.5,
    serial=0.0,
    linked=0.0,
    endogeneity=0.0,
    relevance=1.0,
    exits=None,
    formula=FORMULA,
):
    """Each unit listens to three others of its area of ten, and errors differ in variance.

    ``serial`` is the errors' autocorrelation, ``linked`` the correlation of errors and of x within
    an area, ``endogeneity`` the weight of today's error in x, and ``relevance`` that of z. With
    ``exits``, the tenth of units with the worst noisy "effect", or "outcome", leave each period.
    """
    ids = np.arange(units)
    area, cluster = ids // _AREA, rng.permutation(units) % clusters
    offsets = 1 + rng.random((units, _AREA - 1)).argsort(axis=1)[:, :3]
    sources = area[:, None] * _AREA + (ids[:, None] + offsets) % _AREA
    effect, spread = rng.normal(size=units), np.sqrt(rng.uniform(0.5, 1.5, units))

    def shock():
        shared = rng.normal(size=units // _AREA)[area]
        return np.sqrt(1 - linked) * rng.normal(size=units) + np.sqrt(linked) * shared

    y, error, spill = effect / (1 - persistence), np.zeros(units), np.zeros(units)
    alive, frames = np.ones(units, dtype=bool), []
    for period in range(-_BURN_IN, periods + 1):
        z, news = rng.normal(size=units), spread * shock()
        error = serial * error + news
        x = relevance * z + shock() + 0.3 * effect + endogeneity * news
        y = persistence * y + SPILLOVER * spill + SLOPE * x + effect + error
        y += rng.normal(size=clusters)[cluster]
        counts = np.maximum(np.bincount(cluster, alive, clusters), 1)
        centred = (y - (np.bincount(cluster, y * alive, clusters) / counts)[cluster]) * alive
        spill = centred[sources].sum(axis=1) / np.maximum(alive[sources].sum(axis=1), 1)
        if period >= 0:
            frames.append(np.column_stack([ids, [period] * units, cluster, area, y, x, z])[alive])
        if exits and period >= 2:
            score = y if exits == "outcome" else effect + rng.normal(size=units)
            alive &= score > np.quantile(score[alive], 0.1)
    names = ["unit", "period", "cluster", "area", "y", "x", "z"]
    data = pd.DataFrame(np.vstack(frames), columns=names).astype(dict.fromkeys(names[:4], int))
    edges = pd.DataFrame({"source": sources.ravel(), "target": np.repeat(ids, 3)})
    networks = {"net": spp.Network.from_edges(edges)}
    return spp.NetworkPanel.from_formula(formula, data, "unit", "period", networks)
