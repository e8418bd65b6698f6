"""The placebo's size and power at 5%, on simulated panels.

Usage: python benchmarks/placebo_size.py [--replications 400] [--jobs 2] [design ...]
"""

import argparse
from dataclasses import dataclass

import numpy as np
import pandas as pd

import spillpanel as spp
from spillpanel.parallel.runner import run_tasks

DRAWS = 19  # the fewest with which a test at 5% is exact
PERIODS, CLUSTERS, PERSISTENCE, SPILLOVER = 6, 4, 0.3, 0.3


@dataclass(frozen=True)
class Design:
    label: str
    units: int = 200
    links: str = "random"
    holes: float = 0.0
    movers: float = 0.0
    shared_shocks: float = 0.0
    sources: int = 0  # the size of a second group, if the links come from one


DESIGNS = {
    "plain": Design("Three random sources each"),
    "small": Design("The same, 40 units", units=40),
    "hubs": Design("Hubs, whose errors are larger", links="hubs"),
    "movers": Design("10% of rows missing, 10% move each period", holes=0.1, movers=0.1),
    "changing": Design("Links redrawn each period, towards high outcomes", links="changing"),
    "groups": Design("Groups of 5", links="groups"),
    "cross": Design("Sources in a second group of 20", sources=20),
    "shocks": Design("Groups of 5 that share shocks", links="groups", shared_shocks=0.7),
    "cross-shocks": Design(
        "Second group, whose targets share shocks", sources=20, shared_shocks=1.5
    ),
}
# A design with shared shocks, the options of the fit, and the ends that are relabelled.
REMEDIES = {
    "lender": ("lender", {"instruments": "levels"}, "both"),
    "lender-sources": ("lender", {"instruments": "levels"}, "sources"),
    "lender-covariance": ("lender", {"instruments": "levels", "cov_type": "source"}, "both"),
    "shocks-covariance": ("shocks", {"cov_type": "network"}, "both"),
}


def draw_weights(design, outcome, rng):
    """Targets by sources, with rows that sum to one."""
    size = design.units
    if design.links == "groups":
        group = rng.permutation(size) // 5
        return ((group[:, None] == group) - np.eye(size)) / 4
    appeal = {"hubs": -np.log(1 + np.arange(size)), "changing": outcome / 2}.get(design.links, 0)
    score = appeal + rng.gumbel(size=(size, design.sources or size))
    if not design.sources:
        np.fill_diagonal(score, -np.inf)
    return (score >= np.sort(score)[:, [-3]]) / 3


def simulate(design, spillover, rng):
    size, ids = design.units, np.arange(design.units)
    effect, cluster = rng.normal(size=size), ids % CLUSTERS
    y, weights = effect + rng.normal(size=size), draw_weights(design, effect, rng)
    spread = 1 + 2 / np.sqrt(1 + ids) * (design.links == "hubs")
    passed_on, frames, others, edges = np.zeros(design.sources or size), [], [], []
    for period in range(PERIODS):
        if design.links == "changing":
            weights = draw_weights(design, y, rng)
        moves = rng.random(size) < design.movers
        cluster = np.where(moves, rng.integers(CLUSTERS, size=size), cluster)
        x, shock = rng.normal(size=size), rng.normal(size=len(passed_on))
        shared = weights @ shock if design.sources else (4 * weights @ shock + shock) / np.sqrt(5)
        error = spread * rng.normal(size=size) + design.shared_shocks * shared
        y = PERSISTENCE * y + spillover * weights @ passed_on + x + effect + error
        y += rng.normal(size=CLUSTERS)[cluster]
        frame = pd.DataFrame({"id": ids, "t": period, "y": y, "x": x, "g": cluster})
        frames.append(frame[rng.random(size) >= design.holes])
        passed_on = y - (np.bincount(cluster, y) / np.maximum(np.bincount(cluster), 1))[cluster]
        if design.sources:
            values = rng.normal(size=design.sources)
            others.append(pd.DataFrame({"id": ids[: len(values)], "t": period, "y": values}))
            passed_on = values - values.mean()
        target, source = np.nonzero(weights)
        edges.append(pd.DataFrame({"source": source, "target": target, "t": period}))
    if design.links == "changing":
        network = spp.Network.from_edges(pd.concat(edges), time="t")
    else:
        network = spp.Network.from_edges(edges[0])
    data = {"own": pd.concat(frames)} | ({"other": pd.concat(others)} if others else {})
    formula = f"y ~ lag(y) + netlag({'other.y' if others else 'y'}, net) + x + cluster_time(g)"
    return spp.SpilloverSystem.from_formulas(
        {"own": formula}, data, {"net": network}, unit="id", time="t"
    )


def replicate(design, spillover, rng):
    """Whether the placebo rejects, whether the t test does, and whether the placebo warns."""
    result = simulate(design, spillover, rng).fit()
    placebo = result.placebo("net", DRAWS, seed=rng, n_jobs=1, progress=False)
    warned = any("rejects too often" in doubt for doubt in placebo.warnings)
    return placebo.pvalue <= 0.05, result.pvalues.iloc[1] <= 0.05, warned


def lender_panel(rng, spillover=0.0, firms=1000, banks=50, periods=8, burn_in=30):
    """Each firm has one or two banks, and its error holds their shocks."""
    first = rng.integers(banks, size=firms)
    second = np.where(rng.random(firms) < 0.5, first, rng.integers(banks, size=firms))
    edges = pd.DataFrame({"source": [*first, *second], "target": [*range(firms)] * 2})
    effect, bank_effect = rng.normal(size=firms), rng.normal(size=banks)
    y, s, own, other = np.zeros(firms), np.zeros(banks), [], []
    for period in range(-burn_in, periods):
        x = rng.normal(size=firms)
        passed_on = rng.normal(size=banks) + spillover * (s - s.mean())
        error = rng.normal(size=firms) + (passed_on[first] + passed_on[second]) / 2
        y = 0.5 * y + x + effect + rng.normal() + error
        s = 0.5 * s + bank_effect + rng.normal(size=banks)
        if period >= 0:
            own.append(pd.DataFrame({"id": range(firms), "t": period, "y": y, "x": x}))
            other.append(pd.DataFrame({"id": range(banks), "t": period, "s": s}))
    return spp.SpilloverSystem.from_formulas(
        {"firms": "y ~ lag(y) + netlag(banks.s, net) + x"},
        {"firms": pd.concat(own), "banks": pd.concat(other)},
        {"net": spp.Network.from_edges(edges.drop_duplicates())},
        unit="id",
        time="t",
    )


def replicate_remedy(remedy, spillover, rng):
    """Whether the placebo rejects, and whether it warns."""
    design, options, relabel = remedy
    lender = design == "lender"
    model = lender_panel(rng, spillover) if lender else simulate(DESIGNS[design], spillover, rng)
    result = model.fit(diagnostics=False, **options)
    placebo = result.placebo("net", DRAWS, seed=rng, relabel=relabel, n_jobs=1, progress=False)
    return placebo.pvalue <= 0.05, any("rejects too often" in doubt for doubt in placebo.warnings)


def shares(design, spillover, replications, jobs, job=replicate):
    run = run_tasks(job, [spillover] * replications, design, seed=2025, n_jobs=jobs)
    if run.failures:
        print(run.doubts()[0])
    return np.mean([value for value in run.values if value is not None], axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=[*DESIGNS, *REMEDIES])
    parser.add_argument("--replications", type=int, default=400)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    print("| Design | Size | t test's size | Warns | Power | t test's power |\n" + "|---" * 6 + "|")
    for design in (DESIGNS[name] for name in options.designs if name not in REMEDIES):
        null = shares(design, 0.0, options.replications, options.jobs)
        power = shares(design, SPILLOVER, options.replications // 4, options.jobs)[:2]
        cells = [f"{share:.1%}" for share in null] + [f"{share:.0%}" for share in power]
        print(f"| {design.label} | {' | '.join(cells)} |", flush=True)
    for name in (name for name in options.designs if name in REMEDIES):
        job = options.jobs, replicate_remedy
        size, warns = shares(REMEDIES[name], 0.0, options.replications, *job)
        power = shares(REMEDIES[name], SPILLOVER, options.replications // 4, *job)[0]
        print(f"{name}: size {size:.1%}, warns {warns:.1%}, power {power:.0%}", flush=True)


if __name__ == "__main__":
    main()
