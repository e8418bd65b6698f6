"""The bias of SpatialPanel and the size of its tests, and Cui, Sarafidis and Yamagata's columns.

Usage: python benchmarks/spatial_likelihood_size.py [replications]
"""

import sys
from dataclasses import replace

import numpy as np
import pandas as pd
from spatial_designs import SPATIAL, SpatialDesign

import spillpanel as spp
from spillpanel.parallel.runner import run_tasks

DYNAMIC = SpatialDesign(periods=10, spatial=0.25, own=0.4, lagged=0.1)
WITH_FACTORS = replace(DYNAMIC, shape=(5, 10), factors=2)
CASES = {
    "49 by 5, both effects": (SpatialDesign((7, 7), 5, effects="both"), SPATIAL),
    "100 by 10, own lag 0.4": (DYNAMIC, "lag(y)"),
    "The same, 5 periods": (replace(DYNAMIC, periods=5), "lag(y)"),
    "The same, 25 periods, two factors": (replace(DYNAMIC, periods=25, factors=2), "lag(y)"),
    "50 by 50, two factors": (replace(WITH_FACTORS, periods=50), SPATIAL),
    "50 by 30, two factors, both effects, spatial error": (
        replace(WITH_FACTORS, periods=30, effects="both", error=0.3),
        "lag(y)",
    ),
    "100 by 10, own lag 0.9": (SpatialDesign(periods=10, spatial=0.05, own=0.9), "lag(y)"),
    "100 by 8, a fifth of rows absent": (SpatialDesign(absent=0.2), SPATIAL),
    "The same, unobserved": (SpatialDesign(unobserved=0.2), SPATIAL),
    "100 by 8, unequal variances and serial correlation": (SpatialDesign(uneven=True), SPATIAL),
}
FITS = {"plain": {"correction": False}, "corrected": {}, "robust": {"cov_type": "robust"}}
# Tables 4.1 to 4.4: the mean, root mean squared error and size, for lag(y), Wy, x1 and x2.
PUBLISHED = {
    (50, 50): [
        (0.397, 0.009, 0.146),
        (0.250, 0.025, 0.213),
        (3.00, 0.065, 0.236),
        (1.05, 0.086, 0.369),
    ],
    (100, 25): [
        (0.390, 0.014, 0.361),
        (0.250, 0.033, 0.392),
        (3.01, 0.065, 0.209),
        (1.06, 0.093, 0.415),
    ],
    (25, 100): [
        (0.400, 0.008, 0.138),
        (0.250, 0.023, 0.156),
        (3.00, 0.087, 0.404),
        (1.07, 0.118, 0.531),
    ],
    (100, 100): [
        (0.398, 0.005, 0.121),
        (0.250, 0.011, 0.139),
        (3.00, 0.027, 0.117),
        (1.01, 0.028, 0.156),
    ],
}


def replicate(shared, _, rng):
    design, term, fits = shared
    model = design.model(rng)
    results = [model.fit(design.factors, **FITS[name]) for name in fits]
    misses = [result.params[term] - design.truth[term] for result in results]
    return [
        [miss, abs(miss) > 1.96 * result.bse[term], bool(result.warnings)]
        for miss, result in zip(misses, results, strict=True)
    ]


def figures(design, term, replications, fits=("plain", "corrected")):
    run = run_tasks(replicate, range(replications), (design, term, fits), seed=0, noun="panel")
    assert not run.failures, run.failures
    frame = pd.DataFrame(np.mean(run.values, axis=0), fits, ["bias", "size", "warned"])
    return frame.assign(noise=np.std(run.values, axis=0)[:, 0] / np.sqrt(replications))


def replicate_paper(design, _, rng):
    sample = design.draw(seed=int(rng.integers(2**32)))
    formula = "y ~ " + " + ".join(design.truth.index)
    result = spp.SpatialPanel.from_formula(
        formula, sample.data, "unit", "period", sample.networks
    ).fit(3)
    return np.array([result.params, result.bse])


def paper_columns(shape, replications):
    design = spp.simulate.spatial_factor_design(*shape)
    run = run_tasks(replicate_paper, range(replications), design, seed=0, noun="panel")
    params, errors = np.moveaxis(run.values, 1, 0)
    misses = params - design.truth.to_numpy()
    ours = [
        params.mean(axis=0),
        np.sqrt(np.mean(misses**2, axis=0)),
        np.mean(abs(misses) > 1.96 * errors, axis=0),
    ]
    names = ["mean", "rmse", "size"]
    columns = [*names, *(f"paper's {name}" for name in names)]
    return pd.DataFrame(
        np.hstack([np.transpose(ours), PUBLISHED[shape]]), design.truth.index, columns
    )


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 400
    for title, (chosen, tested) in CASES.items():
        kinds = ("corrected", "robust") if chosen.uneven else ("plain", "corrected")
        print(f"\n{title}: {tested}\n{figures(chosen, tested, count, kinds).round(3)}", flush=True)
    for size in PUBLISHED:
        print(
            f"\nThe paper's design, {size}\n{paper_columns(size, count).round(3).to_string()}",
            flush=True,
        )
