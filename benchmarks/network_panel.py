"""NetworkPanel against pandas with linearmodels, and against pyfixest. Needs Linux."""

import warnings

import numpy as np
from harness import measure, report, serve
from large_panel import FORMULA, fit, networks_of, simulate

REGRESSORS = ["lag_y", "first", "second", "x1", "x2", "x3"]


def spillpanel(units=130_000, missing=0.0, **options):
    import spillpanel as spp

    if options.get("method") == "within":
        warnings.filterwarnings("ignore", "The within estimate is biased", spp.SpillpanelWarning)
    frame, edges = simulate(units, missing=missing)
    return lambda: fit(frame, edges, **options).params.tolist()


def local_projections():
    import spillpanel as spp

    warnings.filterwarnings("ignore", ".*The within estimate is biased", spp.SpillpanelWarning)
    frame, edges = simulate()
    formula = f"{FORMULA} + absorb(unit)"

    def run():
        networks = networks_of(edges)
        found = spp.local_projections(formula, frame, "unit", "year", networks, cluster_by="unit")
        return found[0].params.tolist()

    return run


def lagged_columns(frame, edges):
    """The lag and both network lags, with pandas merges and group-bys."""
    data = frame.sort_values(["unit", "year"])
    data["lag_y"] = data.groupby("unit")["y"].shift()
    data = data.dropna(subset="lag_y")
    data["centred"] = data["lag_y"] - data.groupby(["cluster", "year"])["lag_y"].transform("mean")
    sources = data[["unit", "year", "centred"]].rename(columns={"unit": "source"})
    for name, links in edges.items():
        means = links.merge(sources, on="source").groupby(["target", "year"])["centred"].mean()
        data = data.merge(
            means.rename(name).rename_axis(["unit", "year"]).reset_index(), how="left"
        )
        data[name] = data[name].fillna(0.0)
    return data


def by_hand():
    from linearmodels.iv import IV2SLS

    frame, edges = simulate()

    def run():
        data, names = lagged_columns(frame, edges), ["y", *REGRESSORS]
        within = data[names] - data.groupby(["cluster", "year"])[names].transform("mean")
        by_unit = within.groupby(data["unit"])
        later = by_unit.cumcount(ascending=False)
        later_means = (by_unit.transform("sum") - by_unit.cumsum()).div(later, axis=0)
        kept = later > 0
        forward = (within - later_means).mul(np.sqrt(later / (later + 1)), axis=0)[kept]
        instruments = within.loc[kept, REGRESSORS].add_prefix("z_")
        model = IV2SLS(forward["y"], None, forward[REGRESSORS], instruments)
        return model.fit(cov_type="clustered", clusters=data.loc[kept, "unit"]).params.tolist()

    return run


def pyfixest():
    from pyfixest import feols

    data = lagged_columns(*simulate())
    formula = f"y ~ {' + '.join(REGRESSORS)} | unit + cluster^year"
    return lambda: feols(formula, data, vcov={"CRV1": "unit"}).coef().tolist()


if __name__ == "__main__":
    serve(
        {
            "spillpanel": spillpanel,
            "local projections": local_projections,
            "pandas + linearmodels": by_hand,
            "pyfixest": pyfixest,
        }
    )
    # These ratios lie near their limits, so the jobs take turns and each one's median round counts.
    turns = [
        [
            measure("spillpanel", repeats=5),
            measure("spillpanel", repeats=5, diagnostics=False),
            measure("pyfixest", repeats=5),
        ]
        for _ in range(5)
    ]
    ours, unchecked, fixest = (
        sorted(runs, key=lambda run: run.seconds)[2] for runs in zip(*turns, strict=True)
    )
    linked = measure("spillpanel", cov_type="network", cov_network="first")
    within = measure("spillpanel", repeats=5, method="within")
    horizons = measure("local projections")
    levels = measure("spillpanel", instruments="levels", cov_type="cluster")
    manual = measure("pandas + linearmodels", repeats=2)
    np.testing.assert_allclose(levels.value, manual.value, rtol=1e-7, atol=1e-10)
    np.testing.assert_allclose(within.value, fixest.value, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(horizons.value, fixest.value, rtol=1e-6, atol=1e-9)
    holes = measure("spillpanel", repeats=5, missing=0.2)
    # Growth is the noisiest ratio, so the sizes take turns and the median round counts.
    rounds = [
        [measure("spillpanel", units=units) for units in (13_000, 130_000, 1_300_000)]
        for _ in range(5)
    ]
    seconds = np.array([[run.seconds for run in sizes] for sizes in rounds])
    growth, large = np.median(seconds[:, 1:] / seconds[:, :-1], axis=0), rounds[0][-1]
    print()
    report("Time of pandas + linearmodels over ours", manual.seconds / ours.seconds, at_least=8)
    report("Our peak memory over theirs", ours.megabytes / manual.megabytes, at_most=0.5)
    report("Time of pyfixest over ours", fixest.seconds / ours.seconds, at_least=5)
    report("The same without our checks", fixest.seconds / unchecked.seconds, at_least=5)
    report("Time with the checks over without", ours.seconds / unchecked.seconds, at_most=1.5)
    report("Time with network errors over the default", linked.seconds / ours.seconds, at_most=4)
    report("Time of pyfixest over our within fit", fixest.seconds / within.seconds, at_least=3)
    report("Peak GB of the within fit", within.megabytes / 1024, at_most=1)
    report(
        "Time of nine horizons over the within fit", horizons.seconds / within.seconds, at_most=5
    )
    report("Time with 20% of rows missing over balanced", holes.seconds / ours.seconds, at_most=2)
    report("Time over that with a tenth of the units", growth[0], at_most=12)
    report("Time with ten times the units", growth[1], at_most=12)
    report("Memory with ten times the units", large.megabytes / ours.megabytes, at_most=12)
