"""The cross-validated elastic net against scikit-learn's ElasticNetCV, on one thread each.

scikit-learn fits three equations, and its time is extrapolated to all. Times are CPU seconds,
without compilation. The windows are real if SPILLPANEL_CHECK_DATA is set, and otherwise simulated.
"""

import os
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from harness import report

from spillpanel.models.connectedness.kernels.dynamic_factors import (
    common_component,
    default_bandwidth,
    standardize,
)
from spillpanel.models.connectedness.kernels.penalised import fit_elastic_net

MIXES = np.arange(1, 11) / 10
PEER_EQUATIONS = [0, 50, 100]


def _numbers(folder, name):
    return pd.read_csv(Path(folder) / "data" / f"{name}.csv.gz").select_dtypes("number").to_numpy()


def returns(folder):
    """200 days of 152 returns without their common factor, one series in each row."""
    if not folder:
        rng = np.random.default_rng(0)
        sectors = rng.normal(size=(10, 200))[rng.integers(10, size=152)]
        return (0.3 * sectors + rng.standard_t(5, (152, 200))) * rng.uniform(0.4, 0.7, (152, 1))
    changes = np.diff(np.log(_numbers(folder, "sp500_prices")), axis=0)
    series, _ = standardize(changes[:, (np.abs(changes) < 0.25).all(axis=0)][:, :152])
    return (series - common_component(series, 1, default_bandwidth(len(series))))[1000:1200].T


def log_variances(folder):
    """200 days of 106 log variances, which are persistent and move together."""
    if folder:
        return np.log(_numbers(folder, "ddly2018_variance"))[1100:1300].T
    rng = np.random.default_rng(1)
    levels = rng.normal(size=(115, 300))
    for day in range(1, 300):
        levels[:, day] = 0.93 * levels[:, day - 1] + 0.37 * levels[:, day]
    common, regional, own = levels[0], levels[1 + rng.integers(8, size=106)], levels[9:]
    return (0.6 * common + 0.35 * regional + 0.3 * own + rng.normal(0, 0.7, (106, 300)))[:, 100:]


def total_connectedness(window, fit, horizon=10):
    residuals = window[:, 1:] - fit.intercepts[:, None] - fit.coefficients @ window[:, :-1]
    covariance = residuals @ residuals.T
    responses = (np.linalg.matrix_power(fit.coefficients, step) for step in range(horizon))
    table = sum((response @ covariance) ** 2 for response in responses) / np.diag(covariance)
    return 100 * (1 - np.mean(np.diag(table) / table.sum(axis=1)))


def timed(job, repeats=1):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        value = job()
        times.append(time.process_time() - start)
    return min(times), value


def compare(name, window, at_least):
    from sklearn.linear_model import ElasticNetCV

    lags, outcomes = window[:, :-1], window[:, 1:]

    def ours(**options):
        return fit_elastic_net(lags, outcomes, mixes=MIXES, threads=1, **options)

    def theirs():
        return [
            ElasticNetCV(l1_ratio=MIXES, cv=10).fit(lags.T, outcomes[i]) for i in PEER_EQUATIONS
        ]

    quick, stopped = timed(ours, repeats=4)
    slow, full = timed(lambda: ours(early_stop=False))
    sampled, peers = timed(theirs)
    peer = sampled * len(outcomes) / len(PEER_EQUATIONS)
    picks = [(fit.l1_ratio_, fit.alpha_) for fit in peers]
    same = np.isclose(picks, np.c_[stopped.mix, stopped.penalty][PEER_EQUATIONS]).all(axis=1)
    changed = (stopped.penalty != full.penalty) | (stopped.mix != full.mix)
    gap = abs(total_connectedness(window, stopped) - total_connectedness(window, full))
    print(
        f"{name}: {quick:.2f} s, full path {slow:.1f} s, ElasticNetCV {peer:.0f} s (extrapolated)"
    )
    print(f"ElasticNetCV's mix and penalty in {same.sum()} of {len(same)} equations")
    print(f"The early stop changes the choice in {changed.sum()} of {len(changed)} equations")
    report("ElasticNetCV's extrapolated time over ours", peer / quick, at_least)
    report("The same, over our full path", peer / slow, at_least=1)
    report("Change in total connectedness from the early stop", gap, at_most=0.1)


if __name__ == "__main__":
    from threadpoolctl import threadpool_limits

    warnings.simplefilter("ignore")
    folder = os.environ.get("SPILLPANEL_CHECK_DATA")
    kind = "real" if folder else "simulated"
    with threadpool_limits(1):
        compare(f"152 {kind} returns", returns(folder), at_least=500)
        compare(f"106 {kind} log variances", log_variances(folder), at_least=75)
