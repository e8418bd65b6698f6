"""What one replication costs against statsmodels, and what a second worker gains."""

import time
import timeit
import warnings

import statsmodels.formula.api as smf
from harness import report

import spillpanel as spp

TERMS = "lag(y) + netlag(y, first) + netlag(y, second) + x1 + x2 + x3"


def one_replication():
    """Seconds for our fit from a frame, and for statsmodels' least squares on as many columns."""
    sample = spp.simulate.two_group_design(500, 5, degree=10).draw(0)
    data = sample.data["banks"]
    networks = {
        "first": sample.networks["banks_to_banks"],
        "second": sample.networks["firms_to_firms"],
    }
    ids = data.unit, data.period
    lags = {name: spp.netlag(data.y, network, *ids) for name, network in networks.items()}
    rows = data.assign(own=spp.lag(data.y, *ids), **lags).dropna()

    def ours():
        formula = f"y ~ {TERMS} + cluster_time(cluster)"
        spp.NetworkPanel.from_formula(formula, data, "unit", "period", networks).fit()

    def theirs():
        smf.ols("y ~ own + first + second + x1 + x2 + x3", rows).fit()

    return [min(timeit.repeat(job, number=20, repeat=10)) / 20 for job in (ours, theirs)]


def study(replications, n_jobs):
    start, design = time.perf_counter(), spp.simulate.two_group_design()
    spp.simulate.monte_carlo(design, None, replications, seed=0, n_jobs=n_jobs, progress=False)
    return time.perf_counter() - start


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    ours, theirs = one_replication()
    print(f"One fit takes {1000 * ours:.1f} ms, and statsmodels' {1000 * theirs:.1f} ms.")
    report("Our time over statsmodels' ols", ours / theirs, at_most=2)
    one, two = study(1500, 1), study(1500, 2)
    print(f"1,500 replications take {one:.1f} s, and {two:.1f} s on two workers, start included.")
    report("Two workers against one", one / two, at_least=1.6)
