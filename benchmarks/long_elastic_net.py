"""The cross-validated elastic net on a long sample, against an earlier release. Needs Linux.

Usage: python benchmarks/long_elastic_net.py FOLDER, where FOLDER holds that release's package.
The sample has 4,000 days of 152 independent series. Times are CPU seconds, without compilation.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from earlier_release import release
from harness import measure, report, serve


def elastic_net(folder=None):
    spp = release(folder)
    series = pd.DataFrame(np.random.default_rng(0).normal(size=(4000, 152)))
    warnings.filterwarnings("ignore", "The VAR is empty")
    spp.Connectedness(series.iloc[:100, :3]).fit("elastic-net")

    def run():
        start = time.process_time()
        result = spp.Connectedness(series).fit("elastic-net")
        return {"cpu": time.process_time() - start, "choices": result.penalties.values.tolist()}

    return run


if __name__ == "__main__":
    serve({"elastic net": elastic_net})
    if len(sys.argv) != 2 or not Path(sys.argv[1], "spillpanel").is_dir():
        sys.exit(__doc__)
    ours = measure("elastic net", repeats=1).value
    earlier = measure("elastic net", repeats=1, folder=sys.argv[1]).value
    np.testing.assert_allclose(ours["choices"], earlier["choices"], rtol=1e-12)
    print(f"The same choices in {ours['cpu']:.1f} CPU seconds, against {earlier['cpu']:.1f}")
    report("The earlier release's time over ours", earlier["cpu"] / ours["cpu"], at_least=5)
