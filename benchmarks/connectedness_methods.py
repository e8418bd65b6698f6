"""Rolling quantile connectedness against statsmodels' QuantReg, and the filter's memory.

Times are CPU seconds on one thread. The quantile windows are those of Diebold and Yilmaz's (2012)
log variances if SPILLPANEL_CHECK_DATA is set, and otherwise simulated.
"""

import os
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from elastic_net import log_variances, timed
from harness import report

import spillpanel as spp

WINDOW = 200
STEP = 10
QUANTILE = 0.05
TURNS = 5


def variances(folder):
    if folder:
        path = Path(folder) / "data" / "dy2012_variance.csv.gz"
        return np.log(pd.read_csv(path, index_col=0, parse_dates=True))
    return pd.DataFrame(np.hstack(log_variances(None)[:56].reshape(14, 4, -1)).T)


def rolling_quantiles(series):
    """statsmodels runs only the regressions; we also compute every window's measures."""
    from statsmodels.api import QuantReg, add_constant

    values = series.to_numpy()
    starts = np.arange(0, len(values) - WINDOW + 1, STEP)

    def ours():
        options = {"method": "quantile", "quantile": QUANTILE, "progress": False}
        return spp.Connectedness(series).rolling(WINDOW, STEP, **options)

    def theirs(part):
        for start in part:
            window = values[start : start + WINDOW]
            design = add_constant(window[:-1])
            for outcome in window[1:].T:
                QuantReg(outcome, design).fit(QUANTILE)

    ours()
    # The two take turns, so that both meet the same load on the machine.
    turns = [
        (timed(ours)[0], timed(lambda part=part: theirs(part))[0])
        for part in np.array_split(starts, TURNS)
    ]
    quick, slow = np.sum(turns, axis=0) / [TURNS, 1]
    print(f"{len(starts)} windows: {quick:.3f} s, QuantReg {slow:.1f} s")
    report("QuantReg's time over ours", slow / quick, at_least=80)


def filter_memory(days, count=10, lags=2):
    """The megabytes that the fit's result holds, and how many more it needed at its peak."""
    model = spp.Connectedness(
        pd.DataFrame(np.random.default_rng(0).normal(size=(days, count))), lags
    )
    tracemalloc.start()
    result = model.fit("tvp")
    kept, peak = np.array(tracemalloc.get_traced_memory()) / 1e6
    tracemalloc.stop()
    print(
        f"{result.nobs:,} days: the result holds {kept:.2f} MB, the peak is {peak - kept:.2f} more"
    )
    return peak - kept


if __name__ == "__main__":
    from threadpoolctl import threadpool_limits

    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        rolling_quantiles(variances(os.environ.get("SPILLPANEL_CHECK_DATA")))
        short = filter_memory(2000)
        long = filter_memory(8000)
    report("Memory beyond the output, at four times the days", long / short, at_most=1.1)
