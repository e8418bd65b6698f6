"""The panel with common factors against spreg's fixed-effects spatial lag model. Needs Linux.

spreg fits another estimator, maximum likelihood without factors, to the same data and terms.
"""

import warnings

import numpy as np
from harness import measure, report, serve


def draw(units, missing=0.0):
    from spillpanel import simulate

    return simulate.spatial_factor_design(units, 50, missing=missing).draw(seed=0)


def spillpanel(units, missing=0.0, impacts=False, **options):
    import spillpanel as spp

    sample = draw(units, missing)

    def run():
        result = spp.SpatialFactorPanel.from_formula(
            "y ~ lag(y) + netmean(y, W) + x1 + x2", sample.data, "unit", "period", sample.networks
        ).fit(**options)
        return (result.impacts().total if impacts else result.params).tolist()

    return run


def spreg(units):
    from libpysal.weights import W
    from spreg import Panel_FE_Lag

    wide = draw(units).data.pivot(index="period", columns="unit")
    y, x1, x2 = (wide[name].to_numpy() for name in ("y", "x1", "x2"))
    regressors = np.column_stack([y[:-1].ravel(), x1[1:].ravel(), x2[1:].ravel()])
    ring = W({unit: [(unit - 1) % units, (unit + 1) % units] for unit in range(units)})
    ring.transform = "r"
    return lambda: Panel_FE_Lag(y[1:].reshape(-1, 1), regressors, ring).betas.ravel().tolist()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    serve({"spillpanel": spillpanel, "spreg": spreg})
    ours, theirs = measure("spillpanel", units=2000), measure("spreg", repeats=1, units=2000)
    large = [
        measure("spillpanel", repeats=1, units=50_000, **options)
        for options in ({}, {"impacts": True}, {"missing": 0.02}, {"mean_group": True})
    ]
    report("2,000 units: times as fast as spreg", theirs.seconds / ours.seconds, at_least=50)
    report("50,000 units: peak GB", max(run.megabytes for run in large) / 1024, at_most=3)
