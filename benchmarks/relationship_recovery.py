"""The simulations of De Jonghe and Lewis (2026), and the size of both two-way tests.

Usage: python benchmarks/relationship_recovery.py [replications]
"""

import sys
import warnings

import numpy as np

import spillpanel as spp
from spillpanel.parallel.runner import run_tasks

UNIT = {"within_firm": (1, 1), "within_pair": (1, 1)}
MARKETS = {
    "25 banks, the paper's variances": {"banks": 25, "firms": 25_000},
    "25 banks, unit variances": {"banks": 25, "firms": 25_000, **UNIT},
    "100 banks, 6 periods": {"banks": 100, "firms": 3000, "periods": 6, **UNIT},
    "The same, sizes 1/rank": {
        "banks": 100,
        "firms": 3000,
        "periods": 6,
        "bank_sizes": "zipf",
        **UNIT,
    },
}


def both_tests(design, _, rng):
    data = design.draw(rng).data
    model = spp.RelationshipShocks.from_formula("dp + dq ~ 1", data, time="period")
    tests = model.two_way_test(), model.two_way_test("bootstrap", draws=19, seed=rng)
    return [test.pvalue <= 0.05 for test in tests]


def rejections(replications, **market):
    design = spp.simulate.relationship_design(**market)
    run = run_tasks(both_tests, range(replications), design, seed=0, n_jobs=-1, progress=False)
    assert not run.failures
    return " | ".join(f"{share:.1%}" for share in np.mean(run.values, axis=0))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    replications = int(sys.argv[1]) if sys.argv[1:] else 500
    for name, market in MARKETS.items():
        size = rejections(replications, two_way=True, **market)
        print(f"| {name} | {size} | {rejections(replications // 10, **market)} |", flush=True)
    for banks, periods in ((25, 1), (25, 4), (100, 1), (100, 4)):
        design = spp.simulate.relationship_design(banks, periods)
        study = spp.simulate.monte_carlo(
            design, None, replications, seed=0, n_jobs=-1, progress=False
        )
        frame = study.to_frame().iloc[:4]
        scale = frame["truth"].abs()
        spread = np.sqrt(frame["rmse"] ** 2 - frame["bias"] ** 2)
        figures = frame["bias"] / scale, frame["bias_se"] / scale, spread / scale, frame["size"]
        cells = " | ".join(", ".join(f"{value:.3f}" for value in column) for column in figures)
        print(f"| {banks}, {periods} | {study.n_failed} failed | {cells} |", flush=True)
