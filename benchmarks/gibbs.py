"""The time of a Gibbs sweep on 4,000 simulated days of 152 series in 6 blocks.

Usage: python benchmarks/gibbs.py [sweeps], with 100,000 by default.
"""

import sys
import time

import numpy as np
import pandas as pd
from harness import report
from scipy.signal import lfilter

from spillpanel.models.connectedness.factors import read_factor_options, remove_factors


def simulate_blocks(periods, width, blocks, seed, global_loading=1.0):
    """Series, their blocks in rotation, and the true factors with the global one first."""
    rng = np.random.default_rng(seed)

    def paths(count, ar):
        return lfilter([1], [1, -ar], rng.normal(size=(periods + 50, count)), axis=0)[50:]

    codes, overall = np.arange(width) % blocks, paths(1, 0.6)
    factors = global_loading * overall + paths(blocks, 0.3)
    values = factors[:, codes] * rng.uniform(0.6, 1.2, width) + paths(width, -0.2)
    frame = pd.DataFrame(values).add_prefix("s")
    groups = pd.Series([f"block {code}" for code in codes], frame.columns)
    return frame, groups, np.hstack([overall, factors])


if __name__ == "__main__":
    sweeps = int(sys.argv[1]) if sys.argv[1:] else 100_000
    frame, groups, truth = simulate_blocks(4000, 152, 6, seed=0)
    settings = {"sweeps": sweeps, "chains": 1}
    options = read_factor_options("hierarchical", settings, groups, frame.shape)
    wall, processor = time.perf_counter(), time.process_time()
    found = remove_factors(frame, options, groups, seed=0, progress=None)
    wall, processor = time.perf_counter() - wall, time.process_time() - processor
    print(f"{sweeps:,} sweeps take {wall:.1f} s, and {processor:.1f} s of processor time.")
    print(f"The largest split R-hat is {found.rhat.max():.3f}.")
    report("Milliseconds for a sweep", 1000 * wall / sweeps, at_most=5)
    correlations = found.factors.corrwith(pd.DataFrame(truth, columns=found.factors.columns))
    report("Lowest correlation with a true factor", correlations.min(), at_least=0.9)
