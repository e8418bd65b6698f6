"""SpatialPanel against spreg's panel lag model, and on 100,000 units. Needs Linux.

The counties are data that may not ship: python benchmarks/spatial_likelihood.py FOLDER, where the
folder holds data/ncovr_panel.csv.gz and data/ncovr_edges.csv.gz.
"""

import contextlib
import io
import sys
import warnings

import numpy as np
import pandas as pd
from harness import measure, report, serve
from scipy import sparse


def counties(folder):
    return [pd.read_csv(f"{folder}/data/ncovr_{name}.csv.gz") for name in ("panel", "edges")]


def spillpanel(folder):
    import spillpanel as spp

    data, edges = counties(folder)

    def run():
        networks = {"W": spp.Network.from_edges(edges)}
        formula = "hr ~ rd + ps + netmean(hr, W)"
        result = spp.SpatialPanel.from_formula(formula, data, "county", "year", networks).fit(
            0, False
        )
        return [*result.params, *result.bse]

    return run


def spreg(folder):
    import spreg
    from libpysal.weights import W

    data, edges = counties(folder)
    data = data.sort_values(["year", "county"])

    def run():
        weights = W(edges.groupby("target")["source"].agg(list).to_dict())
        weights.transform = "r"
        with contextlib.redirect_stdout(io.StringIO()):
            fit = spreg.Panel_FE_Lag(
                data[["hr"]].to_numpy(), data[["rd", "ps"]].to_numpy(), weights
            )
        return [*fit.betas.ravel(), *fit.std_err]

    return run


def large(cov_type, units=100_000, periods=10):
    import spillpanel as spp

    rng = np.random.default_rng(0)
    target = np.repeat(np.arange(units), 5)
    source = (target + rng.integers(1, units, len(target))) % units
    links = sparse.csr_array((np.full(len(target), 0.2), (target, source)))
    x = rng.normal(size=(units, periods))
    y = drivers = x + rng.normal(size=x.shape) + rng.normal(size=(units, 1))
    for _ in range(30):
        y = drivers + 0.4 * links @ y
    unit, period = np.indices(x.shape).reshape(2, -1)
    data = pd.DataFrame({"unit": unit, "period": period, "y": y.ravel(), "x": x.ravel()})
    edges = pd.DataFrame({"source": source, "target": target, "weight": 1.0})

    def run():
        networks = {"W": spp.Network.from_edges(edges, weight="weight")}
        model = spp.SpatialPanel.from_formula(
            "y ~ netmean(y, W) + x", data, "unit", "period", networks
        )
        result = model.fit(cov_type=cov_type)
        return [*result.params, *result.bse]

    return run


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    serve({"spillpanel": spillpanel, "spreg": spreg, "large": large})
    ours, theirs = (
        measure("spillpanel", 5, folder=sys.argv[1]),
        measure("spreg", 1, folder=sys.argv[1]),
    )
    np.testing.assert_allclose(ours.value, theirs.value, rtol=1e-5)
    fits = [measure("large", 1, cov_type=kind) for kind in ("unadjusted", "robust")]
    np.testing.assert_allclose(fits[0].value[:2], [0.4, 1], atol=0.005)
    print()
    report("Time of spreg over ours", theirs.seconds / ours.seconds, at_least=40)
    report("GB for 100,000 units", max(fit.megabytes for fit in fits) / 1024, at_most=2)
