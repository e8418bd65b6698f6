"""The simulated panel that the network benchmarks share."""

import numpy as np
import pandas as pd

FORMULA = "y ~ lag(y) + netlag(y, first) + netlag(y, second) + x1 + x2 + x3 + cluster_time(cluster)"


def simulate(units=130_000, periods=11, clusters=570, missing=0.0, seed=0):
    """A frame in unit order, and two edge lists of mean degree 5."""
    rng = np.random.default_rng(seed)
    cluster = rng.integers(clusters, size=units)
    x = rng.normal(size=(3, units, periods))
    y = x.sum(axis=0) + rng.normal(size=(units, periods)) + rng.normal(size=(units, 1))
    y += rng.normal(size=(clusters, periods))[cluster]
    for period in range(1, periods):
        y[:, period] += 0.5 * y[:, period - 1]
    frame = pd.DataFrame(
        {
            "unit": np.repeat(np.arange(units), periods),
            "year": np.tile(np.arange(2000, 2000 + periods), units),
            "cluster": np.repeat(cluster, periods),
            "y": y.ravel(),
            **{f"x{at + 1}": values.ravel() for at, values in enumerate(x)},
        }
    )
    if missing:
        frame = frame[rng.random(len(frame)) >= missing]
    edges = {}
    for name in ("first", "second"):
        links = pd.DataFrame(rng.integers(units, size=(5 * units, 2)), columns=["source", "target"])
        edges[name] = links[links.source != links.target].drop_duplicates()
    return frame, edges


def networks_of(edges):
    import spillpanel as spp

    return {name: spp.Network.from_edges(links) for name, links in edges.items()}


def fit(frame, edges, **options):
    """From data frames to a fitted result."""
    import spillpanel as spp

    networks = networks_of(edges)
    return spp.NetworkPanel.from_formula(FORMULA, frame, "unit", "year", networks).fit(**options)
