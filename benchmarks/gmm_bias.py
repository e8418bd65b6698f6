"""The bias of difference and system GMM when units start away from their long-run level.

Usage: python benchmarks/gmm_bias.py [replications]
"""

import sys

import numpy as np
import pandas as pd

import spillpanel as spp
from spillpanel.parallel.runner import run_tasks


def simulate(rng, own, start, units=1000, periods=6):
    effect = rng.normal(size=units)
    y = np.empty((periods, units))
    y[0] = start * effect / (1 - own) + rng.normal(size=units) / np.sqrt(1 - own**2)
    for t in range(1, periods):
        y[t] = own * y[t - 1] + effect + rng.normal(size=units)
    period, unit = np.indices(y.shape).reshape(2, -1)
    return pd.DataFrame({"unit": unit, "period": period, "y": y.ravel()})


def replicate(design, _, rng):
    data = simulate(rng, *design)
    model = spp.DynamicPanel.from_formula("y ~ lag(y)", data, "unit", "period", time_effects=False)
    difference, system = model.fit(), model.fit(system=True)
    misses = [result.params["lag(y)"] - design[0] for result in (difference, system)]
    return [*misses, system.checks.loc["levels", "flagged"]]


def figures(own, start, replications):
    """The bias of difference and of system GMM, and how often the extra moments are rejected."""
    run = run_tasks(replicate, range(replications), (own, start), seed=0, noun="panel")
    return np.mean(run.values, axis=0)


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 500
    print("| Own lag | Start | Bias, difference | Bias, system | Warns of the extra moments |")
    print("|---|---|---|---|---|")
    for case in [(0.5, 1), (0.9, 1), (0.5, 0.5), (0.5, 0)]:
        print("| {} | {} | {:.3f} | {:.3f} | {:.0%} |".format(*case, *figures(*case, count)))
