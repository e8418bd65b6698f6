"""Simulated peers and factor panels with one known flaw each, for tests and benchmarks."""

import numpy as np
import pandas as pd
from scipy import sparse

import spillpanel as spp

PEERS = "y ~ x + netmean(x, w) + netmean(y, w)"
FACTORS = "y ~ lag(y) + netmean(y, w) + x"
PEER_TERM = "netmean(y, w)"


def ring(size, each_side=2):
    offsets = np.r_[-each_side:0, 1 : each_side + 1]
    targets = np.repeat(np.arange(size), len(offsets))
    return _weights(targets, (targets + np.tile(offsets, size)) % size, size)


def random_sources(size, rng, isolates=0.0, sources=None):
    """Four sources each, among the first ``sources`` people."""
    targets = np.repeat(np.arange(int(isolates * size), size), 4)
    chosen = rng.integers(0, sources or size, len(targets))
    return _weights(targets[targets != chosen], chosen[targets != chosen], size)


def _weights(targets, sources, size):
    links = sparse.csr_array((np.ones(len(targets)), (targets, sources)), (size, size))
    return sparse.csr_array(sparse.diags_array(1 / np.maximum(links.sum(axis=1), 1)) @ links)


def settled(weights, strength, values):
    """``(I - strength * weights)^-1 values``."""
    total = values
    for _ in range(60 if strength else 0):
        total = values + strength * (weights @ total)
    return total


def peers(weights, rng, peer=0.3, contextual=0.5, shared=0.0):
    """``y = 1 + x + contextual Wx + peer Wy + e``; x and e spread along links by ``shared``."""
    size = weights.shape[0]
    x, errors = settled(weights, shared, rng.normal(size=(size, 2))).T
    y = settled(weights, peer, 1 + x + contextual * (weights @ x) + errors)
    return pd.DataFrame({"unit": np.arange(size), "x": x, "y": y})


def peer_model(data, weights, formula=PEERS, normalize=True):
    network = spp.Network.from_matrix(weights, ids=range(len(data)), normalize=normalize)
    return spp.PeerEffects.from_formula(formula, data, "unit", {"w": network})


def factor_panel(rng, units=100, periods=40, sizes=(2.0,), spillover=0.0, shared=0.0, slopes=0.0):
    """``y = .3 lag(y) + spillover Wy + x + e`` on a ring, with factors of ``sizes`` in x and e.

    The two's loadings have correlation .5. ``slopes`` is the spread of the units' slopes on x.
    """
    weights = ring(units)
    length = periods + 20
    factors = rng.normal(size=(len(sizes), length)) * np.array(sizes)[:, None]
    in_x, other = rng.normal(size=(2, units, len(sizes)))
    in_errors = 0.5 * in_x + np.sqrt(0.75) * other
    x = in_x @ factors + settled(weights, shared, rng.normal(size=(units, length)))
    errors = in_errors @ factors + settled(weights, shared, rng.normal(size=(units, length)))
    y = (1 + slopes * rng.normal(size=(units, 1))) * x + errors + rng.normal(size=(units, 1))
    y = settled(weights, spillover, y)
    for period in range(1, length):
        y[:, period] += 0.3 * settled(weights, spillover, y[:, period - 1])
    index = pd.MultiIndex.from_product([range(units), range(periods)], names=["unit", "period"])
    columns = {"x": x[:, -periods:].ravel(), "y": y[:, -periods:].ravel()}
    return pd.DataFrame(columns, index).reset_index()


def factor_model(data, formula=FACTORS, **options):
    units = data["unit"].max() + 1
    network = spp.Network.from_matrix(ring(units), ids=range(units))
    return spp.SpatialFactorPanel.from_formula(
        formula, data, "unit", "period", {"w": network}, **options
    )


def floored(matrix, default):
    """``matrix``, raised to ``default`` in each direction where it falls short."""
    root = np.linalg.cholesky(default)
    ratios, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, matrix).T))
    return root @ (axes * np.maximum(ratios, 1)) @ (root @ axes).T
