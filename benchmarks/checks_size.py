"""How often PeerEffects and SpatialFactorPanel flag a check, and how often their tests reject.

Usage: python benchmarks/checks_size.py [replications] [part of a row's name]
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from tqdm import tqdm

import spillpanel as spp

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
import shock_designs as designs

NETWORK = {"cov_type": "network"}


def peers(graph, formula=designs.PEERS, **flaws):
    def draw(rng):
        weights = graph(rng)
        model = designs.peer_model(designs.peers(weights, rng, **flaws), weights, formula)
        return model, {"x": 1.0, designs.PEER_TERM: flaws.get("peer", 0.3)}

    return draw


def factors(**flaws):
    def draw(rng):
        model = designs.factor_model(designs.factor_panel(rng, **flaws))
        return model, {"x": 1.0, designs.PEER_TERM: flaws.get("spillover", 0.0)}

    return draw


def mentors(rng):
    """All sources are among 60 people, each of whom passes on a shock of their own."""
    weights = designs.random_sources(2000, rng, isolates=0.03, sources=60)
    data = designs.peers(weights, rng, peer=0.0)
    data["y"] += weights @ rng.normal(size=2000)
    return designs.peer_model(data, weights, "y ~ x + netmean(x, w)"), {"netmean(x, w)": 0.5}


def shipped(design):
    def draw(rng):
        sample = design.draw(seed=int(rng.integers(2**31)))
        return sample, {}

    return draw


def on_ring(_):
    return designs.ring(1000)


# A row's name, its design, and the options of each fit.
ROWS = {
    "peers, random": (peers(lambda rng: designs.random_sources(1000, rng, 0.1)), [{}, NETWORK]),
    "peers, ring": (peers(on_ring), [{}, NETWORK]),
    "peers, three layers": (shipped(spp.simulate.peer_design()), [{}]),
    "peers, shared shocks": (
        peers(on_ring, "y ~ x + netmean(y, w)", peer=0.0, contextual=0.0, shared=0.6),
        [{}, NETWORK],
    ),
    "peers, the same with netmean(x)": (peers(on_ring, peer=0.0, shared=0.6), [{}, NETWORK]),
    "peers, few sources": (mentors, [{}, {"cov_type": "source"}]),
    "factors, clean": (factors(spillover=0.3), [{}, NETWORK, {"steps": 1}, {"mean_group": True}]),
    "factors, the paper's": (shipped(spp.simulate.spatial_factor_design(100, 50)), [{}]),
    "factors, one weak": (factors(sizes=(2, 0.4)), [{}, {"criterion": "ic2"}]),
    "factors, shared shocks": (
        factors(units=200, shared=0.6),
        [{}, NETWORK, {"mean_group": True}, {"mean_group": True, **NETWORK}],
    ),
}


def outcome(result, truth):
    checks = result.checks["flagged"]
    found = {name.partition(",")[0]: True for name in checks.index[checks]}
    rejects = {
        f"rejects {term}": result.t_test(f"{term} = {value}").pvalue < 0.05
        for term, value in truth.items()
    }
    return {"flagged": checks.any(), "warned": bool(result.warnings), **found, **rejects}


def main(replications=400, part=""):
    warnings.simplefilter("ignore", spp.SpillpanelWarning)
    for name, (draw, fits) in ROWS.items():
        if part not in name:
            continue
        rows = [[] for _ in fits]
        for seed in tqdm(range(int(replications)), name, leave=False, disable=None):
            model, truth = draw(np.random.default_rng(seed))
            for found, options in zip(rows, fits, strict=True):
                found.append(outcome(model.fit(**options), truth))
        for found, options in zip(rows, fits, strict=True):
            shares = pd.DataFrame(found).eq(True).mean()
            print(name, options, ", ".join(f"{k} {v:.1%}" for k, v in shares.items()), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
